package io.betroth.internal.jms;

import jakarta.jms.JMSException;
import jakarta.jms.MessageFormatException;
import jakarta.jms.MessageNotWriteableException;
import java.util.Collections;
import java.util.Enumeration;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;

/** A message with properties and no body. */
class JmsMessage extends MessageHeaders {
    final Map<String, Object> properties = new LinkedHashMap<>();
    private boolean propertiesFrozen;
    private boolean bodyFrozen;
    private JmsSession session;

    /** Makes it a received one, which is read-only. With no session, it was only browsed. */
    void receivedIn(JmsSession receiver) {
        session = receiver;
        propertiesFrozen = true;
        freezeBody();
    }

    void freezeBody() {
        bodyFrozen = true;
    }

    boolean isBodyFrozen() {
        return bodyFrozen;
    }

    void checkWritable() throws JMSException {
        if (bodyFrozen) {
            throw new MessageNotWriteableException("the body is read-only until clearBody");
        }
    }

    /** Null if it has none. */
    Object body() {
        return null;
    }

    @Override
    public void clearBody() {
        bodyFrozen = false;
    }

    @Override
    public <T> T getBody(Class<T> type) throws JMSException {
        if (!isBodyAssignableTo(type)) {
            throw new MessageFormatException("the body is no " + type.getName());
        }
        return type.cast(body());
    }

    @Override
    @SuppressWarnings("rawtypes")
    public boolean isBodyAssignableTo(Class type) {
        Object body = body();
        return body == null || type.isInstance(body);
    }

    @Override
    public void acknowledge() throws JMSException {
        if (session != null) {
            session.acknowledge();
        }
    }

    @Override
    public void clearProperties() {
        properties.clear();
        propertiesFrozen = false;
    }

    @Override
    public boolean propertyExists(String name) {
        return properties.containsKey(name);
    }

    @Override
    public Enumeration<String> getPropertyNames() {
        return Collections.enumeration(List.copyOf(properties.keySet()));
    }

    @Override
    public Object getObjectProperty(String name) {
        return properties.get(name);
    }

    @Override
    public String getStringProperty(String name) {
        return Objects.toString(properties.get(name), null);
    }

    /** The value as text, if the standard lets it convert: it is absent, a string, or one of {@code narrower}. */
    private String convertible(String name, Class<?>... narrower) throws JMSException {
        Object value = properties.get(name);
        if (value != null && !(value instanceof String) && !List.of(narrower).contains(value.getClass())) {
            throw new MessageFormatException("property " + name + " is a " + value.getClass().getSimpleName());
        }
        return getStringProperty(name);
    }

    @Override
    public boolean getBooleanProperty(String name) throws JMSException {
        return Boolean.parseBoolean(convertible(name, Boolean.class));
    }

    @Override
    public byte getByteProperty(String name) throws JMSException {
        return Byte.parseByte(convertible(name, Byte.class));
    }

    @Override
    public short getShortProperty(String name) throws JMSException {
        return Short.parseShort(convertible(name, Byte.class, Short.class));
    }

    @Override
    public int getIntProperty(String name) throws JMSException {
        return Integer.parseInt(convertible(name, Byte.class, Short.class, Integer.class));
    }

    @Override
    public long getLongProperty(String name) throws JMSException {
        return Long.parseLong(convertible(name, Byte.class, Short.class, Integer.class, Long.class));
    }

    @Override
    public float getFloatProperty(String name) throws JMSException {
        return Float.parseFloat(convertible(name, Float.class));
    }

    @Override
    public double getDoubleProperty(String name) throws JMSException {
        return properties.get(name) instanceof Float narrow
                ? narrow : Double.parseDouble(convertible(name, Double.class));
    }

    @Override
    public void setObjectProperty(String name, Object value) throws JMSException {
        if (name == null || name.isEmpty() || name.startsWith(MessageCodec.RESERVED)) {
            throw new IllegalArgumentException("a property needs a name, which does not start with "
                    + MessageCodec.RESERVED);
        }
        if (propertiesFrozen) {
            throw new MessageNotWriteableException("the properties are read-only until clearProperties");
        }
        if (value != null && !MessageCodec.isPropertyType(value.getClass())) {
            throw new MessageFormatException("a property cannot be a " + value.getClass().getName());
        }
        properties.put(name, value);
    }

    @Override
    public void setBooleanProperty(String name, boolean value) throws JMSException {
        setObjectProperty(name, value);
    }

    @Override
    public void setByteProperty(String name, byte value) throws JMSException {
        setObjectProperty(name, value);
    }

    @Override
    public void setShortProperty(String name, short value) throws JMSException {
        setObjectProperty(name, value);
    }

    @Override
    public void setIntProperty(String name, int value) throws JMSException {
        setObjectProperty(name, value);
    }

    @Override
    public void setLongProperty(String name, long value) throws JMSException {
        setObjectProperty(name, value);
    }

    @Override
    public void setFloatProperty(String name, float value) throws JMSException {
        setObjectProperty(name, value);
    }

    @Override
    public void setDoubleProperty(String name, double value) throws JMSException {
        setObjectProperty(name, value);
    }

    @Override
    public void setStringProperty(String name, String value) throws JMSException {
        setObjectProperty(name, value);
    }
}
