package example;

import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.context.ConfigurableApplicationContext;

/** Orders until the shelf runs out. No class here names Betroth: application.properties does. */
@SpringBootApplication
public class Shop {
    public static void main(String[] arguments) {
        try (ConfigurableApplicationContext application = SpringApplication.run(Shop.class, arguments)) {
            Checkout checkout = application.getBean(Checkout.class);
            checkout.restock();
            try {
                while (true) {
                    System.out.println("Placed order " + checkout.order(7));
                }
            } catch (IllegalStateException refusal) {
                System.out.println("Refused: " + refusal.getMessage());
            }
            long orders = application.getBean(Purchases.class).count();
            System.out.println("Orders: " + orders + ", in stock: " + checkout.inStock());
        }
    }
}
