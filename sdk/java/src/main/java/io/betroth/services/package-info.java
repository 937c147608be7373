/** Transactional services: calling them, and offering them. Start at {@link io.betroth.Betroth#service}. */
package io.betroth.services;
