package main

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	coreinformers "k8s.io/client-go/informers/core/v1"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/tools/cache"
	"k8s.io/client-go/util/workqueue"
	podutil "k8s.io/kubernetes/pkg/api/v1/pod"
)

const (
	kubeletWorkers = 8
	addressIndex   = "address"
)

// kubelet does the paperwork of every node's kubelet. It runs no container.
type kubelet struct {
	client  kubernetes.Interface
	network network
	volumes *volumes
	pods    cache.Indexer
	queue   workqueue.TypedRateLimitingInterface[cache.ObjectName]

	addressesIssued atomic.Uint32
	unready         switches[cache.ObjectName]
	terminating     switches[cache.ObjectName]
	stoppedZones    switches[string]
}

// switches is a set that is safe for concurrent use.
type switches[K comparable] struct{ states sync.Map }

func (s *switches[K]) set(key K, on bool) {
	s.states.Store(key, on)
}

func (s *switches[K]) isOn(key K) bool {
	on, _ := s.states.Load(key)
	return on == true
}

func startKubelet(ctx context.Context, client kubernetes.Interface, network network, volumes *volumes) (*kubelet, error) {
	informer := coreinformers.NewPodInformer(client, metav1.NamespaceAll, 0, cache.Indexers{
		addressIndex: func(pod any) ([]string, error) { return []string{pod.(*corev1.Pod).Status.PodIP}, nil },
	})
	backoff := workqueue.NewTypedItemExponentialFailureRateLimiter[cache.ObjectName](10*time.Millisecond, time.Second)
	k := &kubelet{
		client:  client,
		network: network,
		volumes: volumes,
		pods:    informer.GetIndexer(),
		queue:   workqueue.NewTypedRateLimitingQueue(backoff),
	}
	_, err := informer.AddEventHandler(cache.ResourceEventHandlerFuncs{
		AddFunc:    k.enqueue,
		UpdateFunc: func(_, pod any) { k.enqueue(pod) },
	})
	if err != nil {
		return nil, err
	}
	go informer.RunWithContext(ctx)
	context.AfterFunc(ctx, k.queue.ShutDown)
	for range kubeletWorkers {
		go k.work(ctx)
	}
	return k, nil
}

func (k *kubelet) holdUnready(pod cache.ObjectName, held bool) {
	k.unready.set(pod, held)
	k.queue.Add(pod)
}

func (k *kubelet) holdTerminating(pod cache.ObjectName, held bool) {
	k.terminating.set(pod, held)
	k.queue.Add(pod)
}

func (k *kubelet) setZoneStopped(ctx context.Context, zone string, stopped bool) error {
	if err := checkZone(zone); err != nil {
		return err
	}
	k.stoppedZones.set(zone, stopped)
	for _, pod := range k.pods.List() {
		k.enqueue(pod)
	}
	return markZone(ctx, k.client, zone, stopped)
}

func (k *kubelet) enqueue(pod any) {
	k.queue.Add(cache.MetaObjectToName(pod.(*corev1.Pod)))
}

func (k *kubelet) work(ctx context.Context) {
	for {
		name, shutDown := k.queue.Get()
		if shutDown {
			return
		}
		if err := k.sync(ctx, name); err != nil && !apierrors.IsNotFound(err) {
			k.queue.AddRateLimited(name)
		} else {
			k.queue.Forget(name)
		}
		k.queue.Done(name)
	}
}

func (k *kubelet) sync(ctx context.Context, name cache.ObjectName) error {
	cached, exists, err := k.pods.GetByKey(name.String())
	if err != nil || !exists {
		return err
	}
	pod := cached.(*corev1.Pod)
	if pod.Spec.NodeName == "" {
		return nil
	}
	k.volumes.remember(pod)

	// A stopped node neither starts pods nor confirms that they have ended.
	nodeUp := !k.stoppedZones.isOn(zoneOf(pod.Spec.NodeName))
	pods := k.client.CoreV1().Pods(pod.Namespace)
	if pod.DeletionTimestamp != nil && nodeUp && !k.terminating.isOn(name) {
		options := metav1.NewDeleteOptions(0)
		options.Preconditions = metav1.NewUIDPreconditions(string(pod.UID))
		return pods.Delete(ctx, pod.Name, *options)
	}

	ready := nodeUp && !k.unready.isOn(name)
	next := pod.DeepCopy()
	switch {
	case pod.Status.Phase == corev1.PodPending && nodeUp:
		markRunning(next, k.nextAddresses())
	case pod.Status.Phase != corev1.PodRunning || podutil.IsPodReady(pod) == ready:
		return nil
	}
	markReady(next, ready)
	_, err = pods.UpdateStatus(ctx, next, metav1.UpdateOptions{})
	return err
}

// nextAddresses goes round the whole range, so a recreated pod does not get its old address.
func (k *kubelet) nextAddresses() []string {
	for {
		addresses := k.network.podAddresses(k.addressesIssued.Add(1) - 1)
		if holders, _ := k.pods.IndexKeys(addressIndex, addresses[0]); len(holders) == 0 {
			return addresses
		}
	}
}
