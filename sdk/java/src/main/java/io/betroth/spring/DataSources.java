package io.betroth.spring;

import com.zaxxer.hikari.HikariConfig;
import io.betroth.Betroth;
import io.betroth.BetrothDataSource;
import java.util.Map;
import java.util.function.Supplier;
import org.springframework.beans.factory.BeanFactory;
import org.springframework.beans.factory.support.BeanDefinitionBuilder;
import org.springframework.beans.factory.support.BeanDefinitionRegistry;
import org.springframework.boot.context.properties.bind.Bindable;
import org.springframework.boot.context.properties.bind.Binder;
import org.springframework.boot.context.properties.source.ConfigurationPropertyName;
import org.springframework.context.annotation.ImportBeanDefinitionRegistrar;
import org.springframework.core.env.Environment;
import org.springframework.core.type.AnnotationMetadata;

/** Makes a bean of each entry in {@code betroth.datasources}, which has the form of {@code spring.datasource}. */
final class DataSources implements ImportBeanDefinitionRegistrar {
    private static final String PREFIX = "betroth.datasources";

    private final Environment environment;
    private final BeanFactory beans;

    DataSources(Environment environment, BeanFactory beans) {
        this.environment = environment;
        this.beans = beans;
    }

    @Override
    public void registerBeanDefinitions(AnnotationMetadata metadata, BeanDefinitionRegistry registry) {
        Binder settings = Binder.get(environment);
        Map<String, Object> named = settings.bind(PREFIX, Bindable.mapOf(String.class, Object.class)).orElse(Map.of());
        for (String name : named.keySet()) {
            String prefix = ConfigurationPropertyName.adapt(PREFIX + "." + name, '.').toString();
            String resource = settings.bind(prefix + ".resource", String.class).orElse(name);
            Supplier<BetrothDataSource> open = () -> open(beans.getBean(Betroth.class), settings, resource, prefix);
            registry.registerBeanDefinition(name,
                    BeanDefinitionBuilder.genericBeanDefinition(BetrothDataSource.class, open).getBeanDefinition());
        }
    }

    static BetrothDataSource open(Betroth betroth, Binder settings, String resource, String prefix) {
        HikariConfig pool = new HikariConfig();
        pool.setJdbcUrl(settings.bind(prefix + ".url", String.class)
                .orElseThrow(() -> new IllegalStateException("set " + prefix + ".url")));
        settings.bind(prefix + ".username", String.class).ifBound(pool::setUsername);
        settings.bind(prefix + ".password", String.class).ifBound(pool::setPassword);
        settings.bind(prefix + ".driver-class-name", String.class).ifBound(pool::setDriverClassName);
        settings.bind(prefix + ".hikari", Bindable.ofInstance(pool));
        return betroth.dataSource(resource, pool);
    }
}
