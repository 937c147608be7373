package io.betroth.spring;

import io.betroth.Betroth;
import jakarta.jms.ConnectionFactory;
import org.springframework.boot.autoconfigure.AutoConfiguration;
import org.springframework.boot.autoconfigure.condition.ConditionalOnBean;
import org.springframework.boot.autoconfigure.condition.ConditionalOnClass;
import org.springframework.boot.autoconfigure.condition.ConditionalOnMissingBean;
import org.springframework.context.annotation.Bean;

/** Gives {@code JmsTemplate} and {@code JmsListener} Betroth's queues, unless the application has a broker. */
@AutoConfiguration(after = BetrothAutoConfiguration.class, afterName = {
    "org.springframework.boot.activemq.autoconfigure.ActiveMQAutoConfiguration",
    "org.springframework.boot.artemis.autoconfigure.ArtemisAutoConfiguration",
    "org.springframework.boot.autoconfigure.jms.activemq.ActiveMQAutoConfiguration",
    "org.springframework.boot.autoconfigure.jms.artemis.ArtemisAutoConfiguration"
}, beforeName = {
    "org.springframework.boot.jms.autoconfigure.JmsAutoConfiguration",
    "org.springframework.boot.autoconfigure.jms.JmsAutoConfiguration"})
@ConditionalOnClass(name = "org.springframework.jms.core.JmsTemplate")
@ConditionalOnBean(Betroth.class)
public final class BetrothJmsAutoConfiguration {
    @Bean
    @ConditionalOnMissingBean
    ConnectionFactory jmsConnectionFactory(Betroth betroth) {
        return betroth.connectionFactory();
    }
}
