-- Each event runs find_order, and then the other two as one transaction. The update changes both
-- columns that the search tests, so a cache that only invalidates would never hit.

-- name: find_order
SELECT id, steps FROM orders WHERE awaiting = $1 AND state <> 'closed';

-- name: advance_order
UPDATE orders
SET awaiting = $2,
    steps = steps + 1,
    total_ms = total_ms + $3,
    state = CASE WHEN $4 THEN 'closed' WHEN $3 > limit_ms THEN 'late' ELSE state END
WHERE id = $1;

-- name: record_event
INSERT INTO events (id, order_id, step, took_ms) VALUES ($1, $2, $3, $4);
