CREATE TABLE stock (item text PRIMARY KEY, count bigint NOT NULL, price bigint NOT NULL);
INSERT INTO stock VALUES ('lamp', 10, 30);
