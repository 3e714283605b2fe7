{{- /* RBAC cannot limit a right to the objects that have a label. */ -}}
{{- $enabled := dig "admissionPolicy" "enabled" nil .Values.AsMap }}
{{- if ternary (empty .Values.watchNamespaces) $enabled (kindIs "invalid" $enabled) }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ include "hashring.clusterName" . }}
  labels:
    {{- include "hashring.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: ["*"]
        resources: [configmaps]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [apps]
        apiVersions: ["*"]
        resources: [controllerrevisions]
        operations: [CREATE, UPDATE, DELETE]
  matchConditions:
    - name: the-operator
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:{{ include "hashring.serviceAccount" . }}'
  variables:
    - name: isConfigMap
      expression: request.resource.resource == 'configmaps'
    - name: labels
      expression: object.metadata.?labels.orValue({})
    - name: oldLabels
      expression: "oldObject == null ? {} : oldObject.metadata.?labels.orValue({})"
    - name: oldAnnotations
      expression: "oldObject == null ? {} : oldObject.metadata.?annotations.orValue({})"
    - name: owners
      expression: object.metadata.?ownerReferences.orValue([])
    - name: oldOwners
      expression: "oldObject == null ? [] : oldObject.metadata.?ownerReferences.orValue([])"
    - name: ring
      expression: "object == null ? '' : variables.labels[?'hashring.dev/ring'].orValue('')"
    # A ring's ConfigMap that has lost its label still has another mark, or else has nothing of anyone's.
    - name: wasARings
      expression: >-
        'hashring.dev/ring' in variables.oldLabels
        || variables.isConfigMap && (
          'hashring.dev/digest' in variables.oldAnnotations
          || variables.oldOwners.exists(owner, owner.kind == 'HashRing' && owner.apiVersion.startsWith('hashring.dev/'))
          || request.operation == 'UPDATE' && request.name == variables.ring + '-ring'
            && size(variables.oldLabels) + size(variables.oldAnnotations) + size(variables.oldOwners) == 0
            && !has(oldObject.binaryData) && (!has(oldObject.data)
              || size(oldObject.data) == 2 && 'ring.json' in oldObject.data && 'state.json' in oldObject.data))
  validations:
    - expression: oldObject == null || variables.wasARings
      message: hashring-operator may change or delete only what is a ring's; a ring's has the label hashring.dev/ring
      reason: Forbidden
    - expression: >-
        object == null || (variables.isConfigMap
          ? variables.ring != '' && variables.owners.exists(owner, owner.kind == 'HashRing' && owner.name == variables.ring)
          : request.name.startsWith(variables.ring + '-ring-') && variables.ring != ''
            || request.name.startsWith(variables.labels[?'hashring.dev/set-aside'].orValue('') + '-set-aside-'))
      message: hashring-operator must mark what it writes as a ring's
      reason: Forbidden
    - expression: >-
        object == null || !variables.isConfigMap
        || !has(object.binaryData) && !object.?immutable.orValue(false) && object.?data.orValue({}).all(key,
          key in ['ring.json', 'state.json']
          || request.name == variables.ring + '-confirmations' && key.matches('^(handoff|fence|refill)[.]'))
      message: hashring-operator may store only a ring or its confirmations in a ConfigMap
      reason: Forbidden
    # Labels and annotations are left free, since other policies and webhooks add theirs before this runs.
    - expression: >-
        object == null || variables.owners.all(owner, owner in variables.oldOwners
          || owner.kind == 'HashRing' && owner.apiVersion.startsWith('hashring.dev/'))
      message: hashring-operator may add no owner but a HashRing
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ include "hashring.clusterName" . }}
  labels:
    {{- include "hashring.labels" . | nindent 4 }}
spec:
  policyName: {{ include "hashring.clusterName" . }}
  validationActions: [Deny]
{{- end }}
