/** Queues and topics, in Betroth's own terms. Start at {@link io.betroth.Betroth#queue}. */
package io.betroth.queues;
