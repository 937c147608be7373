package io.betroth.bench;

import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Proxy;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.atomic.AtomicInteger;
import javax.transaction.xa.XAResource;

/** Stops one transaction for good between its phases, with both branches prepared. */
final class Stranding {
    private final boolean decided;
    private final CountDownLatch stopped;
    private final AtomicInteger votes = new AtomicInteger();

    /** A decided one stops at its first order to commit, and any other as its last vote returns. */
    Stranding(boolean decided, CountDownLatch stopped) {
        this.decided = decided;
        this.stopped = stopped;
    }

    XAResource around(XAResource resource) {
        Class<?>[] types = {XAResource.class};
        return (XAResource) Proxy.newProxyInstance(getClass().getClassLoader(), types, (proxy, method, values) -> {
            if (method.getName().equals("equals")) {
                return proxy == values[0];
            }
            stopIf(method.getName().equals("commit"));
            try {
                Object result = method.invoke(resource, values);
                stopIf(method.getName().equals("prepare") && votes.incrementAndGet() == 2 && !decided);
                return result;
            } catch (InvocationTargetException error) {
                throw error.getCause();
            }
        });
    }

    private void stopIf(boolean now) throws InterruptedException {
        if (now) {
            stopped.countDown();
            new CountDownLatch(1).await();
        }
    }
}
