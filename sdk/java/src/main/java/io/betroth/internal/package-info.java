/** No class in this package, or below it, is for applications: any of them may change. */
package io.betroth.internal;
