# Prometheus rules for hubs that are scraped as the job "rendezvous".
groups:
  - name: rendezvous
    rules:
      - alert: RendezvousDown
        expr: up{job="rendezvous"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The hub does not answer, or refuses the scraper's token.

      - alert: RendezvousAlone
        expr: rendezvous_neighbors == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.topic }} has no neighbour. /status says why."

      - alert: RendezvousMisconfigured
        expr: rendezvous_state{state=~"wrong_secret|not_trusted|clock_skew"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.topic }} is {{ $labels.state }}. Run `rendezvous doctor`."

      - alert: RendezvousDhtSilent
        expr: >-
          increase(rendezvous_dht_timeouts_total[15m])
          > 0.95 * increase(rendezvous_dht_queries_sent_total[15m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The DHT does not answer, so newcomers cannot find this node.

      - alert: RendezvousQueueStuck
        expr: min_over_time(rendezvous_messages_queued[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Messages to {{ $labels.topic }} are not leaving as fast as they come."

      - alert: RendezvousMissingMessages
        expr: increase(rendezvous_messages_missed_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.topic }} has missed messages. The log says whose."

      - alert: RendezvousRejectingMessages
        expr: increase(rendezvous_envelopes_rejected_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.topic }} refuses messages. The log says why; check the clocks."

      - alert: RendezvousHistoryFailing
        expr: increase(rendezvous_history_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The history of {{ $labels.topic }} cannot be written. Check the disk."
