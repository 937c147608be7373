/** Jakarta Transactions on a Betroth cluster. Start at {@link io.betroth.Betroth}. */
package io.betroth;
