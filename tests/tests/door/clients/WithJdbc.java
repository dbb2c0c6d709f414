import java.sql.*;

/** Usage: java WithJdbc.java URL memory|mixed */
public class WithJdbc {
    public static void main(String[] args) throws SQLException {
        try (Connection conn = DriverManager.getConnection(args[0])) {
            conn.setAutoCommit(false);
            PreparedStatement add =
                conn.prepareStatement("UPDATE account SET balance = balance + ? WHERE id = ?");
            if (args[1].equals("memory")) memory(conn, add);
            else mixed(conn, add);
        }
    }

    static void memory(Connection conn, PreparedStatement add) throws SQLException {
        PreparedStatement from =
            conn.prepareStatement("SELECT id, balance FROM account WHERE id >= ? ORDER BY id");
        from.setInt(1, 1);
        from.setFetchSize(2);
        // Often enough for the driver to name the statements and switch to binary.
        for (int turn = 1; turn <= 20; turn++) {
            with(add, 1).addBatch();
            with(add, 2).addBatch();
            expect(2, add.executeBatch().length);
            expect(500 + 3 * turn, sum(from.executeQuery(), 2));
            conn.commit();
        }
        try {
            with(add, -999).executeUpdate();
            throw new AssertionError("the check did not fail");
        } catch (SQLException error) {
            expect(23514, Long.parseLong(error.getSQLState()));
        }
        conn.rollback();
    }

    static void mixed(Connection conn, PreparedStatement add) throws SQLException {
        with(add, 1).executeUpdate();
        Savepoint savepoint = conn.setSavepoint();
        with(add, 50).executeUpdate();
        conn.rollback(savepoint);
        conn.commit();
        expect(561, sum(conn.createStatement().executeQuery("SELECT balance FROM account"), 1));
        ResultSet columns = conn.getMetaData().getColumns(null, "public", "account", "%");
        expect(1 + 2 + 3, sum(columns, columns.findColumn("ORDINAL_POSITION")));
    }

    static PreparedStatement with(PreparedStatement add, long amount) throws SQLException {
        add.setLong(1, amount);
        add.setInt(2, 1);
        return add;
    }

    static long sum(ResultSet rows, int column) throws SQLException {
        long sum = 0;
        while (rows.next()) sum += rows.getLong(column);
        return sum;
    }

    static void expect(long expected, long got) {
        if (expected != got) throw new AssertionError("expected " + expected + ", got " + got);
    }
}
