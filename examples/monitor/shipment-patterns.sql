-- With patterns.sql, 36 statements for each shipment, in three round trips:
--   1. find_order, seven times
--   2. get_terms and find_rule, seven times each
--   3. advance_order and record_event, seven times each, and record_shipment, as one transaction

-- name: get_terms
SELECT grace_ms FROM terms WHERE order_id = $1;

-- name: find_rule
SELECT allowance_ms FROM rules WHERE stage = $1 AND in_force;

-- name: record_shipment
INSERT INTO shipments (id, took_ms) VALUES ($1, $2);
