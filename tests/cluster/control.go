package main

import (
	"net/http"
	"net/http/httputil"
	"net/url"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/cache"
)

// controlHandler serves the faults that tests inject under /control. PUT starts a fault and DELETE
// ends it. Any other path goes to the API server as the admin, which is far cheaper than kubectl.
func controlHandler(plane *controlPlane, kubelet *kubelet, volumes *volumes) (http.Handler, error) {
	proxy, err := adminProxy(plane.config)
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.Handle("/", proxy)
	mux.HandleFunc("POST "+extenderPath+"/filter", volumes.serveFilter)

	action := func(pattern string, do func(*http.Request) error) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if err := do(r); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
			}
		})
	}
	fault := func(path string, set func(r *http.Request, on bool) error) {
		action("PUT "+path, func(r *http.Request) error { return set(r, true) })
		action("DELETE "+path, func(r *http.Request) error { return set(r, false) })
	}
	podOf := func(r *http.Request) cache.ObjectName {
		return cache.NewObjectName(r.PathValue("namespace"), r.PathValue("pod"))
	}

	fault("/control/pods/{namespace}/{pod}/unready", func(r *http.Request, held bool) error {
		kubelet.holdUnready(podOf(r), held)
		return nil
	})
	fault("/control/pods/{namespace}/{pod}/terminating", func(r *http.Request, held bool) error {
		kubelet.holdTerminating(podOf(r), held)
		return nil
	})
	action("PUT /control/pods/{namespace}/{pod}/zone/{zone}", func(r *http.Request) error {
		if err := checkZone(r.PathValue("zone")); err != nil {
			return err
		}
		volumes.pin(podOf(r), r.PathValue("zone"))
		return nil
	})
	fault("/control/zones/{zone}/stopped", func(r *http.Request, stopped bool) error {
		return kubelet.setZoneStopped(r.Context(), r.PathValue("zone"), stopped)
	})
	fault("/control/api-server/stopped", func(r *http.Request, stopped bool) error {
		if stopped {
			plane.apiServer.stop()
			return nil
		}
		return plane.startAPIServer(r.Context())
	})
	action("POST /control/controller-manager/restart", func(*http.Request) error {
		return plane.restartControllerManager()
	})
	return mux, nil
}

func adminProxy(config *rest.Config) (http.Handler, error) {
	target, err := url.Parse(config.Host)
	if err != nil {
		return nil, err
	}
	transport, err := rest.TransportFor(config)
	if err != nil {
		return nil, err
	}
	return &httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(target) },
		Transport: transport,
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			http.Error(w, err.Error(), http.StatusBadGateway)
		},
	}, nil
}
