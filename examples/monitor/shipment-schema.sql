-- What `hmhybrid bench monitor` adds to schema.sql. There, each event reports on a shipment of
-- seven orders, and the time that a step took is reduced by what is allowed for it.

CREATE TABLE shipments (
    id      bigint PRIMARY KEY,
    took_ms bigint NOT NULL
);

CREATE TABLE terms (
    order_id bigint PRIMARY KEY,
    grace_ms bigint NOT NULL
);

CREATE TABLE rules (
    id           bigint  PRIMARY KEY,
    stage        bigint  NOT NULL, -- an order's steps, modulo 20
    in_force     boolean NOT NULL,
    allowance_ms bigint  NOT NULL
);

INSERT INTO terms SELECT id, id % 50 FROM orders;
INSERT INTO rules SELECT n, n % 20, n < 20, n FROM generate_series(0, 199) AS n;

CREATE INDEX rules_by_stage ON rules (stage) WHERE in_force;
