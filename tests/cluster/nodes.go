package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/util/retry"
	"k8s.io/component-base/version"
)

const (
	nodesPerZone = 4
	racksPerZone = 2
	rackLabel    = "example.com/rack"
)

var zones = []string{"zone-a", "zone-b", "zone-c"}

// nodesIn names the nodes of a zone: zone-a-0, zone-a-1 and so on.
func nodesIn(zone string) []string {
	names := make([]string, nodesPerZone)
	for i := range names {
		names[i] = fmt.Sprintf("%s-%d", zone, i)
	}
	return names
}

// zoneOf is where a node really is, whatever a test did to its labels. It is empty for a node
// that a test added.
func zoneOf(node string) string {
	for _, zone := range zones {
		if strings.HasPrefix(node, zone+"-") {
			return zone
		}
	}
	return ""
}

func checkZone(zone string) error {
	if !slices.Contains(zones, zone) {
		return fmt.Errorf("no zone %q; the zones are %v", zone, zones)
	}
	return nil
}

func createNodes(ctx context.Context, client kubernetes.Interface) error {
	capacity := corev1.ResourceList{
		corev1.ResourceCPU:    resource.MustParse("256"),
		corev1.ResourceMemory: resource.MustParse("1Ti"),
		corev1.ResourcePods:   resource.MustParse("500"),
	}
	for _, zone := range zones {
		for i, name := range nodesIn(zone) {
			node := &corev1.Node{
				ObjectMeta: metav1.ObjectMeta{Name: name, Labels: map[string]string{
					corev1.LabelOSStable:       "linux",
					corev1.LabelTopologyRegion: "local",
					corev1.LabelTopologyZone:   zone,
					rackLabel:                  fmt.Sprintf("%s-rack-%d", zone, i%racksPerZone),
					corev1.LabelHostname:       name,
				}},
				Status: corev1.NodeStatus{
					Capacity:    capacity,
					Allocatable: capacity,
					Conditions:  nodeConditions(corev1.ConditionTrue),
					NodeInfo:    corev1.NodeSystemInfo{KubeletVersion: version.Get().GitVersion},
				},
			}
			if _, err := client.CoreV1().Nodes().Create(ctx, node, metav1.CreateOptions{}); err != nil {
				return fmt.Errorf("creating node %s: %w", name, err)
			}
		}
	}
	return nil
}

// markZone does to a zone's nodes what the node lifecycle controller does when they go silent or
// come back, short of evicting their pods.
func markZone(ctx context.Context, client kubernetes.Interface, zone string, stopped bool) error {
	ready, taints := corev1.ConditionTrue, []corev1.Taint(nil)
	if stopped {
		ready = corev1.ConditionUnknown
		taints = []corev1.Taint{{Key: corev1.TaintNodeUnreachable, Effect: corev1.TaintEffectNoSchedule}}
	}
	nodes := client.CoreV1().Nodes()
	for _, name := range nodesIn(zone) {
		err := retry.RetryOnConflict(retry.DefaultRetry, func() error {
			node, err := nodes.Get(ctx, name, metav1.GetOptions{})
			if err != nil {
				return err
			}
			node.Spec.Taints = taints
			if node, err = nodes.Update(ctx, node, metav1.UpdateOptions{}); err != nil {
				return err
			}
			node.Status.Conditions = nodeConditions(ready)
			_, err = nodes.UpdateStatus(ctx, node, metav1.UpdateOptions{})
			return err
		})
		if err != nil {
			return fmt.Errorf("marking node %s: %w", name, err)
		}
	}
	return nil
}

func nodeConditions(ready corev1.ConditionStatus) []corev1.NodeCondition {
	now := metav1.Now()
	return []corev1.NodeCondition{{
		Type: corev1.NodeReady, Status: ready, Reason: "Simulated", LastHeartbeatTime: now, LastTransitionTime: now,
	}}
}
