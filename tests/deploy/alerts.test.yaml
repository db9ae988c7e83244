rule_files: [../../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'rendezvous_neighbors{topic="lonely"}', values: 0+0x40}
      - {series: 'rendezvous_neighbors{topic="well"}', values: 3+0x40}
      - {series: 'rendezvous_dht_queries_sent_total{instance="cut off"}', values: 0+100x40}
      - {series: 'rendezvous_dht_timeouts_total{instance="cut off"}', values: 0+100x40}
      - {series: 'rendezvous_dht_queries_sent_total{instance="usual"}', values: 0+100x40}
      - {series: 'rendezvous_dht_timeouts_total{instance="usual"}', values: 0+40x40}
      - {series: 'rendezvous_messages_missed_total{topic="lonely"}', values: 0+0x24 7+0x15}
      - {series: 'rendezvous_messages_missed_total{topic="well"}', values: 3+0x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: RendezvousMissingMessages
        exp_alerts:
          - exp_labels: {severity: warning, topic: lonely}
            exp_annotations: {summary: lonely has missed messages. The log says whose.}
      - {eval_time: 5m, alertname: RendezvousAlone, exp_alerts: []}
      - eval_time: 30m
        alertname: RendezvousAlone
        exp_alerts:
          - exp_labels: {severity: critical, topic: lonely}
            exp_annotations: {summary: lonely has no neighbour. /status says why.}
      - eval_time: 30m
        alertname: RendezvousDhtSilent
        exp_alerts:
          - exp_labels: {severity: warning, instance: cut off}
            exp_annotations:
              summary: The DHT does not answer, so newcomers cannot find this node.
