package example;

import javax.sql.DataSource;
import org.springframework.beans.factory.annotation.Qualifier;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.jms.core.JmsTemplate;
import org.springframework.stereotype.Service;
import org.springframework.transaction.annotation.Transactional;

/** An order changes PostgreSQL, MariaDB and a queue: all three, or none. */
@Service
public class Checkout {
    private final Purchases purchases;
    private final JdbcTemplate stock;
    private final JmsTemplate jms;

    Checkout(Purchases purchases, @Qualifier("stock") DataSource stock, JmsTemplate jms) {
        this.purchases = purchases;
        this.stock = new JdbcTemplate(stock);
        this.jms = jms;
    }

    @Transactional
    public long order(int quantity) {
        long id = purchases.save(new Purchase(quantity)).id();
        jms.convertAndSend("shipping", "Ship order " + id);
        if (stock.update("UPDATE shelf SET n = n - ? WHERE n >= ?", quantity, quantity) == 0) {
            throw new IllegalStateException("only " + inStock() + " left");
        }
        return id;
    }

    public int inStock() {
        return stock.queryForObject("SELECT n FROM shelf", Integer.class);
    }

    public void restock() {
        stock.execute("CREATE TABLE IF NOT EXISTS shelf (id INT PRIMARY KEY, n INT)");
        stock.execute("REPLACE INTO shelf VALUES (1, 10)");
    }
}
