CREATE TABLE accounts (customer varchar(100) PRIMARY KEY, balance bigint NOT NULL);
INSERT INTO accounts VALUES ('c1', 100);
