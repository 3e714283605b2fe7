package main

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"

	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"
	"k8s.io/client-go/util/cert"
)

const (
	kubeconfigFile  = "kubeconfig"
	tokensFile      = "tokens.csv"
	signingKeyFile  = "service-account.key"
	servingCertFile = "apiserver.crt"
	servingKeyFile  = "apiserver.key"
)

func newSecret() string {
	return rand.Text()
}

// writeCredentials makes the API server's keys, an admin, and that admin's kubeconfig.
func writeCredentials(folder, host, serverURL string) error {
	signingKey, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return err
	}
	servingCert, servingKey, err := cert.GenerateSelfSignedCertKey(host, nil, []string{"localhost"})
	if err != nil {
		return err
	}
	token := newSecret()

	const name = "localcluster"
	kubeconfig := clientcmdapi.NewConfig()
	kubeconfig.Clusters[name] = &clientcmdapi.Cluster{Server: serverURL, CertificateAuthorityData: servingCert}
	kubeconfig.AuthInfos[name] = &clientcmdapi.AuthInfo{Token: token}
	kubeconfig.Contexts[name] = &clientcmdapi.Context{Cluster: name, AuthInfo: name}
	kubeconfig.CurrentContext = name

	write := func(file string, content []byte) error {
		return os.WriteFile(filepath.Join(folder, file), content, 0o600)
	}
	return errors.Join(
		write(signingKeyFile, pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(signingKey)})),
		write(servingCertFile, servingCert),
		write(servingKeyFile, servingKey),
		write(tokensFile, []byte(token+",admin,admin,system:masters\n")),
		clientcmd.WriteToFile(*kubeconfig, filepath.Join(folder, kubeconfigFile)),
	)
}
