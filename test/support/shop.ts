/**
 * A small database that PostgreSQL misjudges. A few customers place most orders; they are the gold ones,
 * and their orders are the large ones. City decides country.
 */
export const SHOP_SQL = `
  SELECT setseed(0.42);
  CREATE TABLE customers (id integer PRIMARY KEY, tier text, city text, country text, age integer, joined date);
  INSERT INTO customers
    SELECT id, CASE WHEN id <= 40 THEN 'gold' WHEN id <= 400 THEN 'silver' ELSE 'basic' END,
      'city ' || id % 40, 'country ' || id % 40 / 4, CASE WHEN id % 17 > 0 THEN 18 + (random() * 60)::int END,
      date '2015-01-01' + id
    FROM generate_series(1, 2000) id;

  CREATE TABLE products (id integer PRIMARY KEY, name text, category text, price numeric(8, 2));
  INSERT INTO products
    SELECT id, (ARRAY['red', 'green', 'blue'])[1 + id % 3] || ' item ' || id, 'category ' || id / 30, 1 + id * 1.25
    FROM generate_series(1, 300) id;

  CREATE TABLE orders (
    id integer PRIMARY KEY, customer_id integer REFERENCES customers, product_id integer REFERENCES products,
    quantity integer, paid boolean, placed timestamp);
  INSERT INTO orders
    SELECT id, customer, 1 + (random() ^ 2 * 299)::int, CASE WHEN customer <= 40 THEN 10 ELSE 1 END + (random() * 9)::int,
      random() < 0.9, timestamp '2020-01-01' + id * interval '53 minutes'
    FROM (SELECT id, 1 + (random() ^ 5 * 1999)::int AS customer FROM generate_series(1, 20000) id) drawn;

  CREATE TABLE reviews (id integer PRIMARY KEY, customer_id integer REFERENCES customers, stars smallint);
  INSERT INTO reviews
    SELECT id, customer, CASE WHEN customer <= 40 THEN 4 + (random())::int ELSE 1 + (random() * 3)::int END
    FROM (SELECT id, 1 + (random() ^ 4 * 1999)::int AS customer FROM generate_series(1, 5000) id) drawn;

  CREATE INDEX ON orders (customer_id);
  CREATE INDEX ON orders (product_id);
  CREATE INDEX ON reviews (customer_id);
  ANALYZE;
`;
