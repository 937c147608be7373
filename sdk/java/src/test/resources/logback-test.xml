<!-- The tests provoke many warnings on purpose. -->
<configuration>
  <root level="off"/>
</configuration>
