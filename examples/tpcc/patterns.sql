-- The statements of the five transactions. bench/src/tpcc/transactions.rs puts them together.

-- New-Order

-- name: customer_and_tax
SELECT c_discount, c_last, c_credit, w_tax
FROM customer JOIN warehouse ON w_id = c_w_id
WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3;

-- name: take_order_id
UPDATE district SET d_next_o_id = d_next_o_id + 1
WHERE d_w_id = $1 AND d_id = $2
RETURNING d_next_o_id - 1, d_tax;

-- name: get_item
SELECT i_price, i_name, i_data FROM item WHERE i_id = $1;

-- name: lock_stock
SELECT s_quantity, s_dist_01, s_dist_02, s_dist_03, s_dist_04, s_dist_05,
       s_dist_06, s_dist_07, s_dist_08, s_dist_09, s_dist_10, s_data
FROM stock WHERE s_w_id = $1 AND s_i_id = $2
FOR UPDATE;

-- name: add_order
INSERT INTO orders (o_w_id, o_d_id, o_id, o_c_id, o_entry_d, o_ol_cnt, o_all_local)
VALUES ($1, $2, $3, $4, $5, $6, $7);

-- name: add_new_order
INSERT INTO new_order (no_w_id, no_d_id, no_o_id) VALUES ($1, $2, $3);

-- name: take_stock
UPDATE stock
SET s_quantity = $3,
    s_ytd = s_ytd + $4,
    s_order_cnt = s_order_cnt + 1,
    s_remote_cnt = s_remote_cnt + $5
WHERE s_w_id = $1 AND s_i_id = $2;

-- name: add_order_line
INSERT INTO order_line (ol_w_id, ol_d_id, ol_o_id, ol_number, ol_i_id, ol_supply_w_id,
                        ol_quantity, ol_amount, ol_dist_info)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9);

-- Payment

-- name: pay_warehouse
UPDATE warehouse SET w_ytd = w_ytd + $2
WHERE w_id = $1
RETURNING w_name, w_street_1, w_street_2, w_city, w_state, w_zip;

-- name: pay_district
UPDATE district SET d_ytd = d_ytd + $3
WHERE d_w_id = $1 AND d_id = $2
RETURNING d_name, d_street_1, d_street_2, d_city, d_state, d_zip;

-- name: customers_named
SELECT c_id, c_first, c_middle, c_last, c_balance
FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_last = $3
ORDER BY c_first;

-- name: lock_customer
SELECT c_credit, c_first, c_middle, c_last, c_street_1, c_street_2, c_city, c_state, c_zip,
       c_phone, c_since, c_credit_lim, c_discount, c_balance
FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3
FOR UPDATE;

-- name: pay_customer
UPDATE customer
SET c_balance = c_balance - $4,
    c_ytd_payment = c_ytd_payment + $4,
    c_payment_cnt = c_payment_cnt + 1
WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3
RETURNING c_balance;

-- name: pay_customer_with_note
UPDATE customer
SET c_balance = c_balance - $4,
    c_ytd_payment = c_ytd_payment + $4,
    c_payment_cnt = c_payment_cnt + 1,
    c_data = substr($5 || c_data, 1, 500)
WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3
RETURNING c_balance, substr(c_data, 1, 200);

-- name: add_history
INSERT INTO history (h_c_w_id, h_c_d_id, h_c_id, h_w_id, h_d_id, h_date, h_amount, h_data)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8);

-- Order-Status, which also uses customers_named

-- name: get_customer
SELECT c_id, c_first, c_middle, c_last, c_balance
FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3;

-- name: latest_order
SELECT o_id, o_entry_d, o_carrier_id
FROM orders WHERE o_w_id = $1 AND o_d_id = $2 AND o_c_id = $3
ORDER BY o_id DESC LIMIT 1;

-- name: order_lines
SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d
FROM order_line WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3
ORDER BY ol_number;

-- Delivery

-- name: lock_oldest_new_order
SELECT no_o_id FROM new_order WHERE no_w_id = $1 AND no_d_id = $2
ORDER BY no_o_id LIMIT 1
FOR UPDATE;

-- name: remove_new_order
DELETE FROM new_order WHERE no_w_id = $1 AND no_d_id = $2 AND no_o_id = $3;

-- name: set_carrier
UPDATE orders SET o_carrier_id = $4
WHERE o_w_id = $1 AND o_d_id = $2 AND o_id = $3
RETURNING o_c_id;

-- name: deliver_lines
UPDATE order_line SET ol_delivery_d = $4 WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3;

-- name: order_total
SELECT sum(ol_amount) FROM order_line WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3;

-- name: bill_customer
UPDATE customer SET c_balance = c_balance + $4, c_delivery_cnt = c_delivery_cnt + 1
WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3;

-- Stock-Level

-- name: next_order_id
SELECT d_next_o_id FROM district WHERE d_w_id = $1 AND d_id = $2;

-- name: count_low_stock
SELECT count(DISTINCT s_i_id)
FROM order_line JOIN stock ON s_w_id = ol_w_id AND s_i_id = ol_i_id
WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id < $3 AND ol_o_id >= $3 - 20 AND s_quantity < $4;
