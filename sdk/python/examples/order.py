"""Takes an order in PostgreSQL and bills it in MariaDB: both, or neither.

betroth resource add orders postgres://app@127.0.0.1:5432/orders
betroth resource add billing mysql://app@127.0.0.1:3306/billing
export BETROTH_ENDPOINTS=127.0.0.1:7401
python order.py postgres://app@127.0.0.1:5432/orders mysql://app@127.0.0.1:3306/billing
"""

import sys
from urllib.parse import unquote, urlsplit

import psycopg
import pymysql

import betroth


def main(orders_url: str, billing_url: str) -> None:
    url = urlsplit(billing_url)
    with (
        betroth.connect() as client,
        psycopg.connect(orders_url, autocommit=True) as orders,
        pymysql.connect(
            host=url.hostname,
            port=url.port or 3306,
            user=url.username,
            password=unquote(url.password or ""),
            database=url.path.lstrip("/"),
        ) as billing,
    ):
        orders.execute("CREATE TABLE IF NOT EXISTS orders (item text)")
        billing.query(
            "CREATE TABLE IF NOT EXISTS invoices (item text, cents int CHECK (cents > 0))"
        )

        for item, cents in [("kettle", 2500), ("unicorn", -1)]:
            try:
                with client.transaction() as tx:
                    tx.enlist("orders", orders)
                    tx.enlist("billing", billing)
                    orders.execute("INSERT INTO orders VALUES (%s)", [item])
                    billing.cursor().execute("INSERT INTO invoices VALUES (%s, %s)", [item, cents])
            except betroth.OutcomeUnknownError as error:
                print(f"{item}: {client.state(error.tid)}")
            except (betroth.AbortedError, psycopg.Error, pymysql.Error) as error:
                print(f"{item}: neither ordered nor billed: {error}")
            else:
                print(f"{item}: ordered and billed")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
