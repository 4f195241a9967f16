# Prometheus alerts for consentgate. docs/production.md describes the metrics.
#
# A counter with a reason first appears at 1, which increase() does not see.
# Where one event matters, `unless … offset` catches that first one.
groups:
  - name: consentgate
    rules:
      - alert: ConsentgateDown
        expr: up{job="consentgate"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Read its log. A wrong setting or policy stops the start, and the error names the line.

      - alert: ConsentgateCannotDecide
        expr: consentgate_index_mode{mode="unable"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot find out what the Consents say"
          description: It has no index, and cannot ask the FHIR server instead. Run consentgate doctor there.

      - alert: ConsentgateCannotAudit
        expr: increase(consentgate_refusals_total{reason="audit-unavailable"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses requests that it cannot record"
          description: Its disk is full or failing, or a remote sink's spool has reached spool_limit. The log says which.

      - alert: ConsentgateErrors
        expr: sum by (instance, reason) (rate(consentgate_refusals_total{status=~"5.."}[5m])) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps failing with {{ $labels.reason }}"
          description: The log has the cause of each, under "refused a request".

      - alert: ConsentgateFailingOpen
        expr: >-
          increase(consentgate_entries_waived_total{waiver="fail-open"}[10m]) > 0
          or (consentgate_entries_waived_total{waiver="fail-open"} unless consentgate_entries_waived_total offset 10m)
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} released data for treatment without knowing the Consents"
          description: Restore Redis or the FHIR server. Then review the audit events of the subtype fail-open.

      - alert: ConsentgateObserving
        expr: consentgate_observe_mode == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not enforce Consents"
          description: Silence this until the trial's last day. Then take observe out of the configuration.

      - alert: ConsentgateWithoutIndex
        expr: avg_over_time(consentgate_index_mode{mode="index"}[10m]) < 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is mostly without the consent index"
          description: Reads are slow, and load the FHIR server. Unless the index is being built, run consentgate doctor there.

      - alert: ConsentgateSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(consentgate_added_latency_seconds_bucket[5m]))) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} adds over half a second to one request in a hundred"
          description: Look at its CPU, at Redis, and at site rules that run for each resource.

      - alert: ConsentgateMemoryBusy
        expr: increase(consentgate_refusals_total{reason="memory-busy"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses requests for lack of memory"
          description: Raise memory_budget, add a node, or have clients ask for smaller pages.

      - alert: ConsentgatePoliciesNotLoading
        expr: consentgate_policy_load_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} decides by older policies, and would not start again"
          description: The log has the cause, under "kept the last good policies".

      - alert: ConsentgateConsentNotUnderstood
        expr: >-
          increase(consentgate_entries_withheld_total{reason="consent-not-understood"}[1h]) > 0
          or (consentgate_entries_withheld_total{reason="consent-not-understood"} unless consentgate_entries_withheld_total offset 1h)
        labels: {severity: warning}
        annotations:
          summary: A patient's data is withheld because their Consent cannot be understood
          description: The console lists these Consents under Health, with the element to correct.

      - alert: ConsentgateAuditBacklog
        expr: consentgate_audit_backlog > 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} audit events wait on {{ $labels.instance }}"
          description: A remote sink is down or slow. Once its spool reaches spool_limit, requests get 503.

      - alert: ConsentgateEventsBacklog
        expr: consentgate_events_backlog > 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} change events wait on {{ $labels.instance }}"
          description: A sink of publish_events is down or slow. At max_backlog, clients' writes get 503.

      - alert: ConsentgateBreakGlass
        expr: increase(consentgate_break_glass_total[10m]) > 0
        labels: {severity: info}
        annotations:
          summary: Someone broke the glass
          description: Have a privacy officer review the audit events of the subtype break-glass.
