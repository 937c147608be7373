package io.betroth.internal.jms;

import io.betroth.internal.Errors;
import jakarta.jms.BytesMessage;
import jakarta.jms.JMSException;
import jakarta.jms.MessageEOFException;
import jakarta.jms.MessageFormatException;
import jakarta.jms.MessageNotReadableException;
import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.io.DataInputStream;
import java.io.DataOutputStream;
import java.io.EOFException;
import java.io.IOException;

/** A message whose body is bytes, in the encodings of {@link DataOutputStream}. */
final class JmsBytesMessage extends JmsMessage implements BytesMessage {
    private final ByteArrayOutputStream written = new ByteArrayOutputStream();
    private final DataOutputStream out = new DataOutputStream(written);
    private DataInputStream in;

    private interface Reading<T> {
        T from(DataInputStream stream) throws IOException;
    }

    private interface Writing {
        void to(DataOutputStream stream) throws IOException;
    }

    JmsBytesMessage() {}

    JmsBytesMessage(byte[] body) {
        written.writeBytes(body);
    }

    @Override
    Object body() {
        return written.size() == 0 ? null : written.toByteArray();
    }

    @Override
    void freezeBody() {
        super.freezeBody();
        in = new DataInputStream(new ByteArrayInputStream(written.toByteArray()));
    }

    @Override
    public void reset() {
        freezeBody();
    }

    @Override
    public void clearBody() {
        super.clearBody();
        written.reset();
    }

    /** A read that fails consumes nothing. */
    private <T> T read(Reading<T> reading) throws JMSException {
        if (!isBodyFrozen()) {
            throw new MessageNotReadableException("the body is write-only until reset");
        }
        try {
            in.mark(0);
            try {
                return reading.from(in);
            } catch (IOException error) {
                in.reset();
                throw error;
            }
        } catch (EOFException end) {
            throw new MessageEOFException("the body has ended");
        } catch (IOException malformed) {
            throw Errors.caused(new MessageFormatException(malformed.getMessage()), malformed);
        }
    }

    private void write(Writing writing) throws JMSException {
        checkWritable();
        try {
            writing.to(out);
        } catch (IOException tooLong) {
            throw Errors.caused(new MessageFormatException(tooLong.getMessage()), tooLong);
        }
    }

    @Override
    public long getBodyLength() throws JMSException {
        return read(stream -> written.size());
    }

    @Override
    public int readBytes(byte[] into) throws JMSException {
        return readBytes(into, into.length);
    }

    @Override
    public int readBytes(byte[] into, int length) throws JMSException {
        return read(stream -> stream.read(into, 0, length));
    }

    @Override
    public void writeBytes(byte[] value) throws JMSException {
        writeBytes(value, 0, value.length);
    }

    @Override
    public void writeBytes(byte[] value, int offset, int length) throws JMSException {
        write(stream -> stream.write(value, offset, length));
    }

    @Override
    public void writeObject(Object value) throws JMSException {
        switch (value.getClass().getName()) {
            case "java.lang.Boolean" -> writeBoolean((boolean) value);
            case "java.lang.Byte" -> writeByte((byte) value);
            case "java.lang.Short" -> writeShort((short) value);
            case "java.lang.Character" -> writeChar((char) value);
            case "java.lang.Integer" -> writeInt((int) value);
            case "java.lang.Long" -> writeLong((long) value);
            case "java.lang.Float" -> writeFloat((float) value);
            case "java.lang.Double" -> writeDouble((double) value);
            case "java.lang.String" -> writeUTF((String) value);
            case "[B" -> writeBytes((byte[]) value);
            default -> throw new MessageFormatException("a body cannot hold a " + value.getClass().getName());
        }
    }

    @Override
    public boolean readBoolean() throws JMSException {
        return read(DataInputStream::readBoolean);
    }

    @Override
    public byte readByte() throws JMSException {
        return read(DataInputStream::readByte);
    }

    @Override
    public short readShort() throws JMSException {
        return read(DataInputStream::readShort);
    }

    @Override
    public char readChar() throws JMSException {
        return read(DataInputStream::readChar);
    }

    @Override
    public int readInt() throws JMSException {
        return read(DataInputStream::readInt);
    }

    @Override
    public long readLong() throws JMSException {
        return read(DataInputStream::readLong);
    }

    @Override
    public float readFloat() throws JMSException {
        return read(DataInputStream::readFloat);
    }

    @Override
    public double readDouble() throws JMSException {
        return read(DataInputStream::readDouble);
    }

    @Override
    public String readUTF() throws JMSException {
        return read(stream -> stream.readUTF());
    }

    @Override
    public int readUnsignedByte() throws JMSException {
        return read(DataInputStream::readUnsignedByte);
    }

    @Override
    public int readUnsignedShort() throws JMSException {
        return read(DataInputStream::readUnsignedShort);
    }

    @Override
    public void writeBoolean(boolean value) throws JMSException {
        write(stream -> stream.writeBoolean(value));
    }

    @Override
    public void writeByte(byte value) throws JMSException {
        write(stream -> stream.writeByte(value));
    }

    @Override
    public void writeShort(short value) throws JMSException {
        write(stream -> stream.writeShort(value));
    }

    @Override
    public void writeChar(char value) throws JMSException {
        write(stream -> stream.writeChar(value));
    }

    @Override
    public void writeInt(int value) throws JMSException {
        write(stream -> stream.writeInt(value));
    }

    @Override
    public void writeLong(long value) throws JMSException {
        write(stream -> stream.writeLong(value));
    }

    @Override
    public void writeFloat(float value) throws JMSException {
        write(stream -> stream.writeFloat(value));
    }

    @Override
    public void writeDouble(double value) throws JMSException {
        write(stream -> stream.writeDouble(value));
    }

    @Override
    public void writeUTF(String value) throws JMSException {
        write(stream -> stream.writeUTF(value));
    }
}
