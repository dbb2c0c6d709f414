-- Watches orders move through a business process. An event names no order: it quotes a reference
-- (a payment number, say) that an earlier event announced, and announces the next one.

CREATE TABLE orders (
    id       bigint PRIMARY KEY,
    awaiting bigint NOT NULL, -- the reference that the order's next event will quote
    state    text   NOT NULL, -- 'on time', 'late' or 'closed'
    steps    bigint NOT NULL,
    total_ms bigint NOT NULL,
    limit_ms bigint NOT NULL  -- a slower step makes the order late
);

CREATE TABLE events (
    id       bigint PRIMARY KEY,
    order_id bigint NOT NULL,
    step     bigint NOT NULL,
    took_ms  bigint NOT NULL
);

INSERT INTO orders
SELECT n, n, 'on time', 0, 0, 900 + n % 100 FROM generate_series(0, 99999) AS n;

-- hmhybrid derives its own index from the pattern. This one serves those who ask PostgreSQL.
CREATE INDEX orders_awaiting ON orders (awaiting) WHERE state <> 'closed';
