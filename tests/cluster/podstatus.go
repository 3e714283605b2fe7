package main

import (
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	podutil "k8s.io/kubernetes/pkg/api/v1/pod"
)

// markRunning fills in the status of a pod whose containers have just started.
func markRunning(pod *corev1.Pod, addresses []string) {
	now := metav1.Now()
	running := func(container corev1.Container) corev1.ContainerStatus {
		return corev1.ContainerStatus{
			Name:    container.Name,
			Image:   container.Image,
			Ready:   true,
			Started: new(true),
			State:   corev1.ContainerState{Running: &corev1.ContainerStateRunning{StartedAt: now}},
		}
	}

	status := &pod.Status
	status.Phase = corev1.PodRunning
	status.StartTime = &now
	status.PodIP, status.PodIPs = addresses[0], nil
	for _, address := range addresses {
		status.PodIPs = append(status.PodIPs, corev1.PodIP{IP: address})
	}
	status.InitContainerStatuses, status.ContainerStatuses = nil, nil
	for _, container := range pod.Spec.InitContainers {
		state := running(container)
		if !podutil.IsRestartableInitContainer(&container) {
			state.Started = new(false)
			state.State = corev1.ContainerState{
				Terminated: &corev1.ContainerStateTerminated{Reason: "Completed", StartedAt: now, FinishedAt: now},
			}
		}
		status.InitContainerStatuses = append(status.InitContainerStatuses, state)
	}
	for _, container := range pod.Spec.Containers {
		status.ContainerStatuses = append(status.ContainerStatuses, running(container))
	}
	setCondition(pod, corev1.PodInitialized, true)
}

func markReady(pod *corev1.Pod, ready bool) {
	for i := range pod.Status.ContainerStatuses {
		pod.Status.ContainerStatuses[i].Ready = ready
	}
	setCondition(pod, corev1.ContainersReady, ready)
	setCondition(pod, corev1.PodReady, ready)
}

func setCondition(pod *corev1.Pod, kind corev1.PodConditionType, holds bool) {
	status := corev1.ConditionFalse
	if holds {
		status = corev1.ConditionTrue
	}
	podutil.UpdatePodCondition(&pod.Status, &corev1.PodCondition{Type: kind, Status: status})
}
