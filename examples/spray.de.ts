<?xml version="1.0" encoding="utf-8"?>
<!DOCTYPE TS>
<TS version="2.1" language="de_DE">
  <context>
    <name>/components/42/event_groups/default/events/1/message</name>
    <message>
      <source>Tank at {1}%</source>
      <translation>Füllstand bei {1}%</translation>
    </message>
  </context>
</TS>
