package io.betroth;

import javax.sql.DataSource;

/** A pool whose connections take part in the transaction of the thread that uses them. */
public interface BetrothDataSource extends DataSource, AutoCloseable {
    /** Closes the pool's connections. */
    @Override
    void close();
}
