-- TPC-C's twelve consistency conditions, in its order, and one for the stock. Each query counts
-- the rows that break its condition. A district starts with one order for each customer, and with
-- seven in ten of them delivered.

-- name: warehouse_takings_are_its_districts
SELECT count(*) FROM warehouse
WHERE w_ytd IS DISTINCT FROM (SELECT sum(d_ytd) FROM district WHERE d_w_id = w_id);

-- name: next_order_id_follows_the_last
SELECT count(*) FROM district
WHERE d_next_o_id - 1 IS DISTINCT FROM
        (SELECT max(o_id) FROM orders WHERE o_w_id = d_w_id AND o_d_id = d_id)
   OR d_next_o_id - 1 <>
        (SELECT max(no_o_id) FROM new_order WHERE no_w_id = d_w_id AND no_d_id = d_id);

-- name: new_orders_have_no_gaps
SELECT count(*) FROM (
    SELECT FROM new_order GROUP BY no_w_id, no_d_id
    HAVING max(no_o_id) - min(no_o_id) + 1 <> count(*)
) AS broken;

-- name: district_has_all_its_lines
SELECT count(*) FROM district
WHERE (SELECT sum(o_ol_cnt) FROM orders WHERE o_w_id = d_w_id AND o_d_id = d_id) IS DISTINCT FROM
      (SELECT count(*) FROM order_line WHERE ol_w_id = d_w_id AND ol_d_id = d_id);

-- name: order_is_new_until_it_has_a_carrier
SELECT count(*)
FROM orders LEFT JOIN new_order ON (no_w_id, no_d_id, no_o_id) = (o_w_id, o_d_id, o_id)
WHERE (o_carrier_id IS NULL) = (no_o_id IS NULL);

-- name: order_has_all_its_lines
SELECT count(*)
FROM orders LEFT JOIN (
    SELECT ol_w_id, ol_d_id, ol_o_id, count(*) AS lines FROM order_line GROUP BY 1, 2, 3
) AS counted ON (ol_w_id, ol_d_id, ol_o_id) = (o_w_id, o_d_id, o_id)
WHERE o_ol_cnt IS DISTINCT FROM lines;

-- name: line_is_delivered_with_its_order
SELECT count(*)
FROM order_line JOIN orders ON (o_w_id, o_d_id, o_id) = (ol_w_id, ol_d_id, ol_o_id)
WHERE (ol_delivery_d IS NULL) <> (o_carrier_id IS NULL);

-- name: warehouse_takings_are_in_the_history
SELECT count(*)
FROM warehouse LEFT JOIN (
    SELECT h_w_id, sum(h_amount) AS paid FROM history GROUP BY 1
) AS payments ON h_w_id = w_id
WHERE w_ytd IS DISTINCT FROM paid;

-- name: district_takings_are_in_the_history
SELECT count(*)
FROM district LEFT JOIN (
    SELECT h_w_id, h_d_id, sum(h_amount) AS paid FROM history GROUP BY 1, 2
) AS payments ON (h_w_id, h_d_id) = (d_w_id, d_id)
WHERE d_ytd IS DISTINCT FROM paid;

-- name: balance_is_deliveries_less_history
SELECT count(*) FROM (
    SELECT FROM (
        SELECT c_w_id, c_d_id, c_id, c_balance AS amount FROM customer
        UNION ALL
        SELECT h_c_w_id, h_c_d_id, h_c_id, h_amount FROM history
        UNION ALL
        SELECT o_w_id, o_d_id, o_c_id, -ol_amount
        FROM order_line JOIN orders ON (o_w_id, o_d_id, o_id) = (ol_w_id, ol_d_id, ol_o_id)
        WHERE ol_delivery_d IS NOT NULL
    ) AS entries
    GROUP BY c_w_id, c_d_id, c_id HAVING sum(amount) <> 0
) AS broken;

-- The specification's form holds only until the first delivery. This one counts them in.

-- name: delivered_orders_are_counted
SELECT count(*) FROM district
WHERE (SELECT count(*) FROM orders WHERE o_w_id = d_w_id AND o_d_id = d_id)
    - (SELECT count(*) FROM new_order WHERE no_w_id = d_w_id AND no_d_id = d_id) IS DISTINCT FROM
      (SELECT count(*) * 7 / 10 + sum(c_delivery_cnt) FROM customer
       WHERE c_w_id = d_w_id AND c_d_id = d_id);

-- name: balance_is_deliveries_less_payments
SELECT count(*) FROM (
    SELECT FROM (
        SELECT c_w_id, c_d_id, c_id, c_balance + c_ytd_payment AS amount FROM customer
        UNION ALL
        SELECT o_w_id, o_d_id, o_c_id, -ol_amount
        FROM order_line JOIN orders ON (o_w_id, o_d_id, o_id) = (ol_w_id, ol_d_id, ol_o_id)
        WHERE ol_delivery_d IS NOT NULL
    ) AS entries
    GROUP BY c_w_id, c_d_id, c_id HAVING sum(amount) <> 0
) AS broken;

-- name: stock_counts_what_was_ordered
SELECT count(*)
FROM stock LEFT JOIN (
    SELECT ol_supply_w_id, ol_i_id, sum(ol_quantity) AS quantity, count(*) AS lines
    FROM order_line WHERE ol_o_id > (SELECT max(c_id) FROM customer) GROUP BY 1, 2
) AS ordered ON (ol_supply_w_id, ol_i_id) = (s_w_id, s_i_id)
WHERE (s_ytd, s_order_cnt) <> (coalesce(quantity, 0), coalesce(lines, 0));
