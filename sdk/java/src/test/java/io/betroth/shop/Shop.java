package io.betroth.shop;

import jakarta.persistence.Entity;
import jakarta.persistence.EntityManager;
import jakarta.persistence.Id;
import jakarta.persistence.PersistenceContext;
import jakarta.persistence.Table;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import javax.sql.DataSource;
import org.springframework.beans.factory.annotation.Qualifier;
import org.springframework.boot.autoconfigure.EnableAutoConfiguration;
import org.springframework.boot.jpa.EntityManagerFactoryBuilder;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Primary;
import org.springframework.jms.annotation.JmsListener;
import org.springframework.jms.core.JmsTemplate;
import org.springframework.orm.jpa.LocalContainerEntityManagerFactoryBean;
import org.springframework.transaction.annotation.Propagation;
import org.springframework.transaction.annotation.Transactional;

/** An application with Hibernate over two databases, which knows nothing of Betroth. */
@EnableAutoConfiguration
public class Shop {
    @Bean
    @Primary
    LocalContainerEntityManagerFactoryBean entityManagerFactory(EntityManagerFactoryBuilder builder,
            DataSource source) {
        return builder.dataSource(source).packages(Move.class).persistenceUnit("orders").jta(true).build();
    }

    @Bean
    LocalContainerEntityManagerFactoryBean stockUnit(EntityManagerFactoryBuilder builder,
            @Qualifier("stock") DataSource source) {
        return builder.dataSource(source).packages(Move.class).persistenceUnit("stock").jta(true).build();
    }

    @Bean
    Clerk clerk(JmsTemplate jms) {
        return new Clerk(jms);
    }

    /** A row of both databases. */
    @Entity(name = "Move")
    @Table(name = "moves")
    public static class Move {
        @Id
        private String id;

        protected Move() {}

        Move(String id) {
            this.id = id;
        }
    }

    /** The application's transactions. */
    public static class Clerk {
        private final JmsTemplate jms;
        private final Set<String> tried = ConcurrentHashMap.newKeySet();
        @PersistenceContext(unitName = "orders")
        private EntityManager orders;
        @PersistenceContext(unitName = "stock")
        private EntityManager stock;

        Clerk(JmsTemplate jms) {
            this.jms = jms;
        }

        @Transactional
        public void record(String id, Runnable then) {
            orders.persist(new Move(id));
            stock.persist(new Move(id));
            then.run();
        }

        @Transactional(propagation = Propagation.REQUIRES_NEW)
        public void recordApart(String id) {
            record(id, () -> { });
        }

        @Transactional(timeout = 3)
        public void recordInAHurry(String id, Runnable then) {
            record(id, () -> { });
            orders.flush();
            then.run();
        }

        @Transactional(readOnly = true)
        public Object readOnlyAndFound(String id) {
            return orders.createNativeQuery("SHOW transaction_read_only").getSingleResult() + " "
                    + (stock.find(Move.class, id) != null);
        }

        /** Fails the first time that it sees a message, after all its work. */
        @JmsListener(destination = "incoming")
        public void receive(String id) {
            record(id, () -> jms.convertAndSend("outgoing", id));
            orders.flush();
            if (tried.add(id)) {
                throw new IllegalStateException("not this time");
            }
        }
    }
}
