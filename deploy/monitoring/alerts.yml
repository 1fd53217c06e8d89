# Set the bound's limit to what your users need, and lengthen the windows if interval_s is over a minute.
groups:
  - name: clockchoir
    rules:
      - alert: ClockchoirSupervisorDown
        expr: up{job="clockchoir"} == 0 or absent(up{job="clockchoir"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The supervisor does not answer, so nothing is known of the time.

      - alert: ClockchoirSupervisorStalled
        expr: increase(clockchoir_occurrences_total{service="supervisor", kind="epochs"}[5m]) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The supervisor of {{ $labels.site }} answers but runs no epochs."

      - alert: ClockchoirHoldover
        expr: clockchoir_mode{mode="holdover"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} is in holdover."

      - alert: ClockchoirUnlocked
        expr: clockchoir_locked == 0
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }} has not been locked for an hour."

      - alert: ClockchoirBoundTooWide
        expr: clockchoir_bound_seconds > 100e-9
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }} may be {{ $value | humanize }}s from true time."

      - alert: ClockchoirClockLost
        expr: clockchoir_clock_mode{mode=~"down|stale|unheard|excluded|holdover"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Clock {{ $labels.clock }} of {{ $labels.site }}: {{ $labels.mode }}."

      - alert: ClockchoirReceiverUnused
        expr: clockchoir_receiver_state{state="good"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Receiver {{ $labels.receiver }} of {{ $labels.site }} is silent or excluded."

      - alert: ClockchoirLinkFaulty
        expr: clockchoir_link_faulty == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.at }}-{{ $labels.to }} of {{ $labels.site }} is not good."

      - alert: ClockchoirAlarm
        expr: clockchoir_alarms > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} of {{ $labels.site }} has an alarm; run clockchoir status."

      - alert: ClockchoirEpochsMissed
        expr: >-
          increase(clockchoir_occurrences_total{kind="missed_epochs"}[15m])
          / ignoring (kind) increase(clockchoir_occurrences_total{kind="epochs"}[15m]) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} of {{ $labels.site }} misses over 1 % of its epochs; check its host's load."
