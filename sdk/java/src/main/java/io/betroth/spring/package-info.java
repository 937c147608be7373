/** Spring Boot's auto-configuration, which the property {@code betroth.endpoints} turns on. */
package io.betroth.spring;
