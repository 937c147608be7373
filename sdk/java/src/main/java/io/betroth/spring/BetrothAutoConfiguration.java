package io.betroth.spring;

import io.betroth.Betroth;
import io.betroth.BetrothDataSource;
import io.betroth.BetrothTransactionManager;
import jakarta.transaction.TransactionSynchronizationRegistry;
import java.nio.file.Path;
import java.time.Duration;
import java.time.temporal.ChronoUnit;
import javax.sql.DataSource;
import org.springframework.boot.autoconfigure.AutoConfiguration;
import org.springframework.boot.autoconfigure.condition.ConditionalOnClass;
import org.springframework.boot.autoconfigure.condition.ConditionalOnMissingBean;
import org.springframework.boot.autoconfigure.condition.ConditionalOnProperty;
import org.springframework.boot.context.properties.bind.Binder;
import org.springframework.boot.convert.DurationStyle;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Conditional;
import org.springframework.context.annotation.Import;
import org.springframework.context.annotation.Primary;
import org.springframework.core.env.Environment;
import org.springframework.transaction.jta.JtaTransactionManager;

/** Makes Betroth the application's transaction manager, and its data sources Betroth's. */
@AutoConfiguration(beforeName = {
    "org.springframework.boot.jdbc.autoconfigure.DataSourceAutoConfiguration",
    "org.springframework.boot.jdbc.autoconfigure.XADataSourceAutoConfiguration",
    "org.springframework.boot.transaction.jta.autoconfigure.JtaAutoConfiguration",
    // The same three in Spring Boot 3.
    "org.springframework.boot.autoconfigure.jdbc.DataSourceAutoConfiguration",
    "org.springframework.boot.autoconfigure.jdbc.XADataSourceAutoConfiguration",
    "org.springframework.boot.autoconfigure.transaction.jta.JtaAutoConfiguration"})
@ConditionalOnClass(JtaTransactionManager.class)
@Conditional(EndpointsAreSet.class)
@Import(DataSources.class)
public final class BetrothAutoConfiguration {
    @Bean
    @ConditionalOnMissingBean
    Betroth betroth(Environment environment) {
        Binder settings = Binder.get(environment);
        Betroth.Builder builder = Betroth.builder(settings.bind("betroth.endpoints", String[].class).get());
        settings.bind("spring.transaction.default-timeout", String.class)
                .map(text -> DurationStyle.detectAndParse(text, ChronoUnit.SECONDS)).ifBound(builder::timeout);
        settings.bind("betroth.timeout", Duration.class).ifBound(builder::timeout);
        settings.bind("betroth.search-timeout", Duration.class).ifBound(builder::searchTimeout);
        settings.bind("betroth.tls-ca", String.class).map(Path::of).ifBound(builder::tlsCa);
        settings.bind("betroth.token-file", String.class).map(Path::of).ifBound(builder::tokenFile);
        settings.bind("betroth.token", String.class).ifBound(builder::token);
        return builder.connect();
    }

    @Bean
    BetrothTransactionManager betrothTransactionManager(Betroth betroth) {
        return betroth.transactionManager();
    }

    @Bean
    TransactionSynchronizationRegistry betrothSynchronizationRegistry(Betroth betroth) {
        return betroth.synchronizationRegistry();
    }

    @Bean
    @ConditionalOnMissingBean(org.springframework.transaction.TransactionManager.class)
    JtaTransactionManager transactionManager(Betroth betroth) {
        return new SpringTransactionManager(betroth);
    }

    /** Spring Boot's own pool would commit each statement by itself, so a missing name is an error. */
    @Bean
    @Primary
    @ConditionalOnProperty("spring.datasource.url")
    @ConditionalOnMissingBean(DataSource.class)
    BetrothDataSource dataSource(Betroth betroth, Environment environment) {
        Binder settings = Binder.get(environment);
        String resource = settings.bind("betroth.resource", String.class).orElseThrow(() -> new IllegalStateException(
                "set betroth.resource to the name that `betroth resource add` gave spring.datasource.url"));
        return DataSources.open(betroth, settings, resource, "spring.datasource");
    }
}
