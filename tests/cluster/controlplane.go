package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
)

// startTimeout is generous because tests start several clusters at once on small machines.
const startTimeout = 4 * time.Minute

const schedulerConfigFile = "scheduler.yaml"

const schedulerConfig = `apiVersion: kubescheduler.config.k8s.io/v1
kind: KubeSchedulerConfiguration
clientConnection: {kubeconfig: %q, qps: 500, burst: 1000}
leaderElection: {leaderElect: false}
extenders:
  - {urlPrefix: %q, filterVerb: filter, nodeCacheCapable: true, httpTimeout: 60s}
`

// controlPlane is etcd and the three Kubernetes servers, each in its own process.
type controlPlane struct {
	folder string
	ports  portClaims
	config *rest.Config
	client kubernetes.Interface

	etcd, apiServer, controllerManager, scheduler *server
}

func newControlPlane(folder string, network network, extenderURL string, onCrash func(error)) (*controlPlane, error) {
	p := &controlPlane{folder: folder}
	var ports [3]int
	for i := range ports {
		var err error
		if ports[i], err = p.ports.claim(network); err != nil {
			return nil, err
		}
	}
	apiPort := ports[0]
	etcdURL := "http://" + network.local(ports[1])
	peerURL := "http://" + network.local(ports[2])

	if err := writeCredentials(folder, network.loopback(), "https://"+network.local(apiPort)); err != nil {
		return nil, err
	}
	if err := p.connect(); err != nil {
		return nil, err
	}
	scheduling := fmt.Appendf(nil, schedulerConfig, p.path(kubeconfigFile), extenderURL)
	if err := os.WriteFile(p.path(schedulerConfigFile), scheduling, 0o600); err != nil {
		return nil, err
	}

	newServer := func(name string, args ...string) *server {
		return &server{name: name, args: args, logPath: p.path(name + ".log"), onCrash: onCrash}
	}
	p.etcd = newServer("etcd",
		"--data-dir="+p.path("etcd"),
		"--unsafe-no-fsync",
		"--log-level=warn",
		"--listen-client-urls="+etcdURL,
		"--advertise-client-urls="+etcdURL,
		"--listen-peer-urls="+peerURL,
		"--initial-advertise-peer-urls="+peerURL,
		"--initial-cluster=default="+peerURL,
	)
	p.apiServer = newServer("kube-apiserver",
		"--etcd-servers="+etcdURL,
		"--bind-address="+network.loopback(),
		"--advertise-address="+network.loopback(),
		fmt.Sprintf("--secure-port=%d", apiPort),
		"--endpoint-reconciler-type=none",
		"--tls-cert-file="+p.path(servingCertFile),
		"--tls-private-key-file="+p.path(servingKeyFile),
		"--token-auth-file="+p.path(tokensFile),
		"--authorization-mode=RBAC",
		"--service-account-issuer=https://kubernetes.default.svc",
		"--service-account-key-file="+p.path(signingKeyFile),
		"--service-account-signing-key-file="+p.path(signingKeyFile),
		"--service-cluster-ip-range="+network.serviceRanges(),
		// Nothing would lift the not-ready taint: the node lifecycle controller is off.
		"--disable-admission-plugins=TaintNodesByCondition",
		// As on OpenShift, the strictest common setting for owner references.
		"--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
	)
	p.controllerManager = newServer("kube-controller-manager",
		"--kubeconfig="+p.path(kubeconfigFile),
		// Simulated nodes send no heartbeats.
		"--controllers=*,-node-lifecycle-controller",
		"--service-account-private-key-file="+p.path(signingKeyFile),
		"--flex-volume-plugin-dir="+p.path("volume-plugins"),
		"--leader-elect=false",
		"--secure-port=0",
		"--kube-api-qps=500",
		"--kube-api-burst=1000",
	)
	p.scheduler = newServer("kube-scheduler", "--config="+p.path(schedulerConfigFile), "--secure-port=0")
	return p, nil
}

func (p *controlPlane) path(name string) string {
	return filepath.Join(p.folder, name)
}

func (p *controlPlane) connect() (err error) {
	if p.config, err = clientcmd.BuildConfigFromFlags("", p.path(kubeconfigFile)); err != nil {
		return err
	}
	p.config.QPS = -1
	p.config.ContentType = runtime.ContentTypeProtobuf
	p.client, err = kubernetes.NewForConfig(p.config)
	return err
}

func (p *controlPlane) start(ctx context.Context) error {
	if err := p.etcd.start(); err != nil {
		return err
	}
	if err := p.startAPIServer(ctx); err != nil {
		return err
	}
	if err := p.controllerManager.start(); err != nil {
		return err
	}
	if err := p.scheduler.start(); err != nil {
		return err
	}
	return waitFor(ctx, p.controllerManager, func(ctx context.Context) error {
		_, err := p.client.CoreV1().ServiceAccounts("default").Get(ctx, "default", metav1.GetOptions{})
		return err
	})
}

func (p *controlPlane) startAPIServer(ctx context.Context) error {
	if err := p.apiServer.start(); err != nil {
		return err
	}
	return waitFor(ctx, p.apiServer, func(ctx context.Context) error {
		return p.client.Discovery().RESTClient().Get().AbsPath("/readyz").MaxRetries(0).Do(ctx).Error()
	})
}

// restartControllerManager makes the garbage collector see a new CRD now, not at its next discovery.
func (p *controlPlane) restartControllerManager() error {
	p.controllerManager.stop()
	return p.controllerManager.start()
}

func (p *controlPlane) stop() {
	for _, s := range []*server{p.scheduler, p.controllerManager, p.apiServer, p.etcd} {
		s.stop()
	}
	p.ports.release()
}

// waitFor polls until probe shows that s is at work.
func waitFor(ctx context.Context, s *server, probe func(context.Context) error) error {
	var last error
	err := wait.PollUntilContextTimeout(ctx, 100*time.Millisecond, startTimeout, true, func(ctx context.Context) (bool, error) {
		last = probe(ctx)
		return last == nil, nil
	})
	if err != nil {
		return fmt.Errorf("waiting for %s: %w; the end of its log:\n%s", s.name, last, s.logTail())
	}
	return nil
}
