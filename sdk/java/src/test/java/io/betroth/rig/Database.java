package io.betroth.rig;

import java.io.File;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Comparator;
import java.util.List;
import java.util.Objects;
import java.util.stream.Stream;
import javax.sql.DataSource;

/** A database on a throwaway server. Its resource has the same name. */
public record Database(boolean postgres, int port, String name) {
    private static final boolean AS_ROOT = System.getProperty("user.name").equals("root");

    /** Gives the server's maintenance database. */
    static Database startPostgres() {
        Path folder = Rig.folder();
        // PostgreSQL refuses to run as root.
        List<String> as = AS_ROOT
                ? List.of("setpriv", "--reuid=nobody", "--regid=65534", "--clear-groups") : List.<String>of();
        if (AS_ROOT) {
            Rig.run(new ProcessBuilder("chown", "nobody", folder.toString()));
        }
        Rig.run(new ProcessBuilder(join(as, postgresProgram("initdb"), "--no-sync", "--username=postgres",
                "--encoding=UTF8", "--locale=C", "--auth=trust", folder + "/data")).directory(new File("/")));
        Rig.get(() -> Files.writeString(folder.resolve("data/pg_hba.conf"), "host all all all trust\n"));
        int port = Rig.port();
        Rig.keep("QUIT", folder, join(as, postgresProgram("postgres"), "-D", folder + "/data", "-h", Rig.HOST, "-p",
                "" + port, "-k", "", "-c", "max_prepared_transactions=200", "-c", "max_connections=300"));
        return new Database(true, port, "postgres").awaited();
    }

    static Database startMariaDb() {
        Path folder = Rig.folder();
        List<String> files = List.of("--no-defaults", "--innodb-log-file-size=16M", "--innodb-buffer-pool-size=64M",
                "--datadir=" + folder + "/data", "--tmpdir=" + folder, "--skip-name-resolve");
        Rig.run(new ProcessBuilder(join(join(List.of("mariadb-install-db"), files.toArray(String[]::new)),
                "--skip-test-db", "--auth-root-authentication-method=normal", "--debug-no-sync")));
        Rig.get(() -> Files.writeString(folder.resolve("init"),
                "CREATE USER IF NOT EXISTS root;\nGRANT ALL ON *.* TO root WITH GRANT OPTION;\n"));
        int port = Rig.port();
        // Debian keeps it off an ordinary user's PATH.
        String server = Files.exists(Path.of("/usr/sbin/mariadbd")) ? "/usr/sbin/mariadbd" : "mariadbd";
        Rig.keep("KILL", folder, join(join(List.of(server), files.toArray(String[]::new)), "--bind-address=" + Rig.HOST,
                "--port=" + port, "--socket=" + folder + "/socket", "--init-file=" + folder + "/init",
                "--max-connections=500", "--user=" + System.getProperty("user.name")));
        return new Database(false, port, "mysql").awaited();
    }

    private static List<String> join(List<String> first, String... rest) {
        return Stream.concat(first.stream(), Stream.of(rest)).toList();
    }

    /** From BETROTH_PG_BIN, or else Debian's newest, or else the PATH. */
    private static String postgresProgram(String name) {
        if (System.getenv("BETROTH_PG_BIN") != null) {
            return System.getenv("BETROTH_PG_BIN") + "/" + name;
        }
        File[] versions = Objects.requireNonNullElse(new File("/usr/lib/postgresql").listFiles(), new File[0]);
        return Arrays.stream(versions).map(version -> new File(version, "bin/" + name)).filter(File::exists)
                .map(File::toString).max(Comparator.naturalOrder()).orElse(name);
    }

    private Database awaited() {
        Rig.until("the database answers", () -> {
            connect().close();
            return true;
        });
        return this;
    }

    /** Another on the same server, with a table {@code moves}. */
    public Database create(String other) {
        sql("CREATE DATABASE " + other);
        Database created = new Database(postgres, port, other);
        created.sql("CREATE TABLE moves (id VARCHAR(100) PRIMARY KEY)");
        return created;
    }

    public Database via(Relay relay) {
        return new Database(postgres, relay.port(), name);
    }

    public String url() {
        return (postgres ? "postgres://postgres@" : "mysql://root@") + Rig.HOST + ":" + port + "/" + name;
    }

    public String jdbcUrl() {
        return (postgres ? "jdbc:postgresql://" : "jdbc:mariadb://") + Rig.HOST + ":" + port + "/" + name
                + (postgres ? "?user=postgres&sslmode=disable" : "?user=root");
    }

    public Connection connect() throws SQLException {
        return DriverManager.getConnection(jdbcUrl());
    }

    /** Runs a statement on a connection of its own. */
    public List<String> sql(String sql) {
        return Rig.get(() -> {
            try (Connection connection = connect()) {
                return sql(connection, sql);
            }
        });
    }

    /** Gives the last column of every row. */
    public static List<String> sql(Connection connection, String sql) throws SQLException {
        List<String> cells = new ArrayList<>();
        try (Statement statement = connection.createStatement()) {
            ResultSet rows = statement.execute(sql) ? statement.getResultSet() : null;
            while (rows != null && rows.next()) {
                cells.add(rows.getString(rows.getMetaData().getColumnCount()));
            }
        }
        return cells;
    }

    public static List<String> sql(DataSource pool, String sql) throws SQLException {
        try (Connection connection = pool.getConnection()) {
            return sql(connection, sql);
        }
    }

    public static String insert(String move) {
        return "INSERT INTO moves VALUES ('" + move + "')";
    }

    public boolean has(String move) {
        return !sql("SELECT id FROM moves WHERE id = '" + move + "'").isEmpty();
    }

    public List<String> prepared() {
        return sql(postgres ? "SELECT gid FROM pg_prepared_xacts" : "XA RECOVER");
    }
}
