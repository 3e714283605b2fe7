package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
)

const usage = `usage: localcluster up [FAMILY...]

Starts a control plane and simulated nodes on loopback. When they are ready, prints one line of
JSON with the admin's kubeconfig and the control URL. Stops, and removes its files, on SIGINT or
SIGTERM or when standard input closes.

The families are IPv4, the default, and IPv6. Two make a dual-stack cluster that prefers the first.`

// announcement is the line that says the cluster is ready.
type announcement struct {
	Kubeconfig           string `json:"kubeconfig"`
	Server               string `json:"server"`
	CertificateAuthority string `json:"certificateAuthority"`
	Control              string `json:"control"`
}

func runLocalCluster(args []string) error {
	if len(args) == 0 || args[0] != "up" {
		return errors.New(usage)
	}
	network, known := parseNetwork(args[1:])
	if !known {
		return errors.New(usage)
	}
	// With the parent gone, a write to standard error must not end us before the clean-up.
	signal.Ignore(syscall.SIGPIPE)
	signalled, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	ctx, cancel := context.WithCancelCause(signalled)
	defer cancel(nil)
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		cancel(nil)
	}()

	err := up(ctx, network, cancel)
	var crash *crashError
	if errors.As(context.Cause(ctx), &crash) {
		return crash
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// up runs the cluster until ctx ends.
func up(ctx context.Context, network network, onCrash func(error)) error {
	folder, err := os.MkdirTemp("", "localcluster-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(folder)

	listener, err := net.Listen("tcp", network.local(0))
	if err != nil {
		return err
	}
	defer listener.Close()
	// The control URL acts as the admin, so other local users and web pages must not guess it.
	secretPrefix := "/" + newSecret()
	controlURL := "http://" + listener.Addr().String() + secretPrefix

	plane, err := newControlPlane(folder, network, controlURL+extenderPath, onCrash)
	if err != nil {
		return err
	}
	defer plane.stop()
	if err := plane.start(ctx); err != nil {
		return err
	}
	if err := createNodes(ctx, plane.client); err != nil {
		return err
	}
	volumes := &volumes{}
	kubelet, err := startKubelet(ctx, plane.client, network, volumes)
	if err != nil {
		return err
	}
	control, err := controlHandler(plane, kubelet, volumes)
	if err != nil {
		return err
	}
	go func() { _ = http.Serve(listener, http.StripPrefix(secretPrefix, control)) }()

	ready := announcement{
		Kubeconfig:           plane.path(kubeconfigFile),
		Server:               plane.config.Host,
		CertificateAuthority: plane.path(servingCertFile),
		Control:              controlURL,
	}
	if err := json.NewEncoder(os.Stdout).Encode(ready); err != nil {
		return fmt.Errorf("announcing the cluster: %w", err)
	}
	<-ctx.Done()
	return nil
}
