SELECT count(*) FROM customers c, orders o WHERE c.id = o.customer_id AND c.tier = 'gold' AND o.quantity > 9;
SELECT count(*) FROM reviews r WHERE r.stars = 5;
SELECT count(*) FROM customers c, orders o, reviews r WHERE c.id = o.customer_id AND r.customer_id = c.id AND c.age < 30 AND r.stars = 1;
SELECT count(*) FROM customers c, orders o WHERE c.id = o.customer_id AND c.id = 7;
