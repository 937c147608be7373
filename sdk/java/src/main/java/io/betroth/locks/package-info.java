/** The cluster's lock manager. Start at {@link io.betroth.Betroth#lockSession}. */
package io.betroth.locks;
