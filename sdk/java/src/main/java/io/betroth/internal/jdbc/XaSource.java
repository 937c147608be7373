package io.betroth.internal.jdbc;

import java.lang.reflect.InvocationHandler;
import java.lang.reflect.Proxy;
import java.sql.Connection;
import java.sql.SQLException;
import javax.sql.XAConnection;
import javax.sql.XADataSource;
import javax.transaction.xa.XAResource;

/** Lets HikariCP pool an XA driver's connections. */
final class XaSource extends Unconfigurable {
    /** What each of its connections is as well. */
    public interface Backed {
        XAResource xaResource();
    }

    private final XADataSource driver;

    XaSource(XADataSource driver) {
        this.driver = driver;
    }

    @Override
    public Connection getConnection() throws SQLException {
        return wrap(driver.getXAConnection());
    }

    @Override
    public Connection getConnection(String user, String password) throws SQLException {
        return wrap(driver.getXAConnection(user, password));
    }

    private static Connection wrap(XAConnection physical) throws SQLException {
        Connection logical;
        XAResource resource;
        try {
            logical = physical.getConnection();
            resource = physical.getXAResource();
        } catch (SQLException error) {
            physical.close();
            throw error;
        }
        InvocationHandler handler = (proxy, method, arguments) -> switch (method.getName()) {
            case "xaResource" -> resource;
            case "equals" -> proxy == arguments[0];
            case "close" -> {
                physical.close();
                yield null;
            }
            default -> Handle.forward(logical, method, arguments);
        };
        Class<?>[] types = {Connection.class, Backed.class};
        return (Connection) Proxy.newProxyInstance(XaSource.class.getClassLoader(), types, handler);
    }

    @Override
    public int getLoginTimeout() throws SQLException {
        return driver.getLoginTimeout();
    }

    @Override
    public void setLoginTimeout(int seconds) throws SQLException {
        driver.setLoginTimeout(seconds);
    }

    @Override
    public <T> T unwrap(Class<T> type) throws SQLException {
        if (!isWrapperFor(type)) {
            throw new SQLException("the data source is no " + type.getName());
        }
        return type.cast(driver);
    }

    @Override
    public boolean isWrapperFor(Class<?> type) {
        return type.isInstance(driver);
    }
}
