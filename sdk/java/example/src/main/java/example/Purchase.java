package example;

import jakarta.persistence.Entity;
import jakarta.persistence.GeneratedValue;
import jakarta.persistence.Id;

/** An order, kept in PostgreSQL. */
@Entity
public class Purchase {
    @Id
    @GeneratedValue
    private Long id;
    private int quantity;

    protected Purchase() {}

    Purchase(int quantity) {
        this.quantity = quantity;
    }

    Long id() {
        return id;
    }
}
