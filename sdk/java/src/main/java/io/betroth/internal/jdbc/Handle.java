package io.betroth.internal.jdbc;

import io.betroth.internal.Errors;
import io.betroth.internal.jta.Enlistments;
import java.lang.System.Logger.Level;
import java.lang.reflect.InvocationHandler;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.lang.reflect.Proxy;
import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicBoolean;

/** The connection that the application sees. Closing it leaves its branch open. */
final class Handle implements InvocationHandler {
    private static final ClassLoader LOADER = Handle.class.getClassLoader();
    private static final Class<?>[] TYPES = {Connection.class, Enlistments.SelfEnlisting.class};

    private final Loan loan;
    private final Set<Statement> statements = ConcurrentHashMap.newKeySet();
    private final AtomicBoolean closed = new AtomicBoolean();

    private Handle(Loan loan) {
        this.loan = loan;
    }

    static Connection on(Loan loan) {
        return (Connection) Proxy.newProxyInstance(LOADER, TYPES, new Handle(loan));
    }

    static Object forward(Object target, Method method, Object[] arguments) throws SQLException {
        try {
            return method.invoke(target, arguments);
        } catch (InvocationTargetException thrown) {
            if (thrown.getCause() instanceof SQLException error) {
                throw error;
            }
            if (thrown.getCause() instanceof Error error) {
                throw error;
            }
            throw thrown.getCause() instanceof RuntimeException error ? error : new IllegalStateException(thrown);
        } catch (IllegalAccessException impossible) {
            throw new IllegalStateException(impossible);
        }
    }

    @Override
    public Object invoke(Object proxy, Method method, Object[] arguments) throws SQLException {
        return switch (method.getName()) {
            case "equals" -> proxy == arguments[0];
            case "hashCode" -> System.identityHashCode(proxy);
            case "toString" -> "a Betroth handle on " + loan.connection();
            case "isClosed" -> closed.get();
            case "close" -> close();
            case "abort" -> closed.get() ? null : abort(method, arguments);
            case "isValid" -> !closed.get() && !loan.isRevoked() && loan.connection().isValid((int) arguments[0]);
            // Frameworks ask as they close, when the transaction may have timed out.
            case "getWarnings", "clearWarnings" -> loan.isRevoked() ? null : forward(open(), method, arguments);
            case "unwrap" -> ((Class<?>) arguments[0]).isInstance(proxy)
                    ? proxy : unwrap(loan.connection(), method, arguments);
            default -> call(proxy, method, arguments);
        };
    }

    private Connection open() throws SQLException {
        if (closed.get()) {
            throw new SQLException("the connection is closed", "08003");
        }
        return loan.connection();
    }

    private Object unwrap(Object target, Method method, Object[] arguments) throws SQLException {
        open();
        loan.expose();
        return loan.use(null, () -> forward(target, method, arguments));
    }

    private Object call(Object proxy, Method method, Object[] arguments) throws SQLException {
        Connection target = open();
        if (asksForUpdatableRows(method, arguments)) {
            loan.expose();
        }
        Object result = loan.use(null,
                () -> loan.isEnlisted() ? inBranch(target, method, arguments) : forward(target, method, arguments));
        if (result instanceof Statement statement) {
            statements.add(statement);
        } else if (!(result instanceof DatabaseMetaData)) {
            return result;
        }
        Class<?>[] types = {method.getReturnType()};
        return Proxy.newProxyInstance(LOADER, types,
                (child, called, with) -> onChild(proxy, child, result, called, with));
    }

    private static boolean asksForUpdatableRows(Method method, Object[] arguments) {
        int concurrency = method.getName().equals("createStatement") ? 1 : 2;
        return Statement.class.isAssignableFrom(method.getReturnType()) && method.getParameterCount() > concurrency
                && arguments[concurrency].equals(ResultSet.CONCUR_UPDATABLE);
    }

    private static Object inBranch(Connection target, Method method, Object[] arguments) throws SQLException {
        return switch (method.getName()) {
            case "getAutoCommit" -> false;
            case "setAutoCommit" -> (boolean) arguments[0] ? refuse("turn auto-commit on") : null;
            case "commit" -> refuse("commit");
            case "rollback" -> arguments == null ? refuse("roll back") : forward(target, method, arguments);
            // A hint, which drivers refuse once a transaction has begun.
            case "setReadOnly" -> null;
            case "setTransactionIsolation" -> (int) arguments[0] == target.getTransactionIsolation()
                    ? null : refuse("change its isolation, which the pool's settings choose,");
            default -> forward(target, method, arguments);
        };
    }

    private static Object refuse(String what) throws SQLException {
        throw new SQLException("a connection cannot " + what + " while it is part of a Betroth transaction", "25000");
    }

    /** For a statement, or for the metadata. Only what can change data has to pass the gate. */
    private Object onChild(Object handle, Object proxy, Object target, Method method, Object[] arguments)
            throws SQLException {
        String name = method.getName();
        if (name.startsWith("execute")) {
            open();
            return loan.use((Statement) target, () -> forward(target, method, arguments));
        }
        if (name.equals("close")) {
            statements.remove(target);
        }
        return switch (name) {
            case "equals" -> proxy == arguments[0];
            case "getConnection" -> handle;
            case "unwrap" -> ((Class<?>) arguments[0]).isInstance(proxy) ? proxy : unwrap(target, method, arguments);
            default -> forward(target, method, arguments);
        };
    }

    private Object abort(Method method, Object[] arguments) throws SQLException {
        loan.revoke();
        forward(loan.connection(), method, arguments);
        if (!loan.isEnlisted()) {
            loan.discard();
        }
        return close();
    }

    private Object close() {
        if (!closed.getAndSet(true)) {
            for (Statement statement : statements) {
                try {
                    statement.close();
                } catch (SQLException error) {
                    Errors.LOG.log(Level.DEBUG, "a statement did not close cleanly", error);
                }
            }
            loan.letGo();
        }
        return null;
    }
}
