# Prometheus alert rules for the fleet board's /metrics. Name this file under `rule_files`, and scrape every 5 s or
# sooner: a failsafe may last only seconds. A replayed log raises no alert.
groups:
  - name: mavevents
    interval: 5s
    rules:
      # Without Redis or the board, the drones' metrics vanish. These two keep their last values until both are back.
      - record: drone:mavevents_emergency:last_known
        expr: |
          mavevents_drone_emergency_info{drone!~"replay-.*"}
          or (drone:mavevents_emergency:last_known unless on(job, instance) mavevents_redis_up == 1)
      - record: drone:mavevents_armed:last_known
        expr: |
          mavevents_drone_last_armed{drone!~"replay-.*"}
          or (drone:mavevents_armed:last_known unless on(job, instance) mavevents_redis_up == 1)

      - alert: DroneEmergency
        expr: drone:mavevents_emergency:last_known == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.drone }} has an emergency: {{ $labels.detail }}"
          position: &position >-
            {{ with printf "last_over_time(mavevents_drone_latitude_degrees{drone='%s'}[1d])" $labels.drone | query -}}
            geo:{{ . | first | value | printf "%.6f" }},{{ end -}}
            {{ with printf "last_over_time(mavevents_drone_longitude_degrees{drone='%s'}[1d])" $labels.drone | query -}}
            {{ . | first | value | printf "%.6f" }}{{ end }}

      - alert: DroneInFailsafe
        expr: mavevents_drone_failsafe{drone!~"replay-.*"} == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.drone }} is in a failsafe"}

      - alert: DroneLostWhileArmed
        expr: mavevents_drone_lost_while_armed{drone!~"replay-.*"} == 1 unless mavevents_drone_unwatched == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.drone }} was armed, and its link is down", position: *position}

      - alert: DroneUnwatched
        expr: |
          mavevents_drone_unwatched{drone!~"replay-.*"} == 1
          or (drone:mavevents_armed:last_known == 1 unless on(job, instance) mavevents_redis_up == 1)
        for: 5s  # a worker that restarts is back sooner
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.drone }} was armed, and its state is stale", position: *position}

      - alert: DroneLinkPoorInFlight
        expr: mavevents_drone_link_quality{drone!~"replay-.*"} < 0.7 and mavevents_drone_in_air == 1
        for: 15s
        labels: {severity: warning}
        annotations: {summary: "Only {{ $value | humanizePercentage }} of the frames of {{ $labels.drone }} arrive"}

      - alert: DroneBatteryFault
        expr: mavevents_drone_battery_faults{drone!~"replay-.*"} > 0
        labels: {severity: warning}
        annotations: {summary: "Battery {{ $labels.battery }} of {{ $labels.drone }} reports a fault"}

      - alert: DroneCannotArm
        expr: |
          mavevents_drone_can_arm{drone!~"replay-.*"} == 0 and mavevents_drone_armed == 0
          unless mavevents_drone_emergency == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.drone }} has been unable to arm for 10 minutes"}

      - alert: DroneEventsLost
        expr: increase(mavevents_drone_events_lost_total{drone!~"replay-.*"}[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Events of {{ $labels.drone }} were lost"}

      # While one of the following alerts fires, those above are unreliable.
      - alert: MaveventsWorkerDown
        expr: mavevents_worker_up == 0
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "The {{ $labels.worker }} worker has no heartbeat"}

      - alert: MaveventsRedisDown
        expr: mavevents_redis_up == 0
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "The fleet board cannot reach Redis"}

      - alert: MaveventsBoardDown
        expr: absent(mavevents_redis_up)
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "The fleet board is not being scraped"}
