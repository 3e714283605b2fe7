package main

import (
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"sync"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/tools/cache"
	extenderv1 "k8s.io/kube-scheduler/extender/v1"
)

const extenderPath = "/scheduler"

// volumes keeps each StatefulSet pod in one zone, as a zonal volume would. It is a scheduler
// extender, so the real scheduler still chooses the node and the pod's spec stays as written.
type volumes struct {
	zoneByPod sync.Map // cache.ObjectName to string
}

func (v *volumes) pin(pod cache.ObjectName, zone string) {
	v.zoneByPod.Store(pod, zone)
}

// remember ties a StatefulSet pod to the zone that it first ran in.
func (v *volumes) remember(pod *corev1.Pod) {
	if _, ok := ordinalOf(pod); ok {
		v.zoneByPod.LoadOrStore(cache.MetaObjectToName(pod), zoneOf(pod.Spec.NodeName))
	}
}

// allowed narrows the nodes that the scheduler found feasible.
func (v *volumes) allowed(pod *corev1.Pod, feasible []string) []string {
	within := func(zone string) []string {
		return slices.DeleteFunc(slices.Clone(feasible), func(node string) bool { return zoneOf(node) != zone })
	}
	if zone, ok := v.zoneByPod.Load(cache.MetaObjectToName(pod)); ok {
		return within(zone.(string))
	}
	// Dealing new pods out by ordinal makes every run of a test see the same zones.
	if ordinal, ok := ordinalOf(pod); ok {
		if nodes := within(zones[ordinal%len(zones)]); len(nodes) > 0 {
			return nodes
		}
	}
	return feasible
}

func (v *volumes) serveFilter(w http.ResponseWriter, r *http.Request) {
	var args extenderv1.ExtenderArgs
	if err := json.NewDecoder(r.Body).Decode(&args); err != nil || args.Pod == nil || args.NodeNames == nil {
		http.Error(w, "expected a pod and node names", http.StatusBadRequest)
		return
	}
	nodes := v.allowed(args.Pod, *args.NodeNames)
	_ = json.NewEncoder(w).Encode(extenderv1.ExtenderFilterResult{NodeNames: &nodes})
}

func ordinalOf(pod *corev1.Pod) (int, bool) {
	ordinal, err := strconv.Atoi(pod.Labels[appsv1.PodIndexLabel])
	return ordinal, err == nil
}
