package io.betroth.internal.jms;

import jakarta.jms.Destination;
import jakarta.jms.InvalidDestinationException;
import jakarta.jms.JMSException;
import jakarta.jms.Queue;
import jakarta.jms.Topic;

/** Queues and topics are only names here. The cluster checks them when they are used. */
final class Destinations {
    private Destinations() {}

    record NamedQueue(String getQueueName) implements Queue {
        @Override
        public String toString() {
            return getQueueName;
        }
    }

    record NamedTopic(String getTopicName) implements Topic {
        @Override
        public String toString() {
            return getTopicName;
        }
    }

    static String nameOf(Destination destination) throws JMSException {
        String name = destination instanceof Queue queue ? queue.getQueueName()
                : destination instanceof Topic topic ? topic.getTopicName() : null;
        if (name == null) {
            throw new InvalidDestinationException("a destination must be a queue or a topic, with a name");
        }
        return name;
    }
}
