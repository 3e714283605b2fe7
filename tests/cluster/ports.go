package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
)

// Below the ephemeral range, so that no outgoing connection takes a stopped server's port.
const (
	firstPort = 20000
	portCount = 12000
)

// portClaims holds the UDP twin of each TCP port in use. That keeps other local clusters off a
// port before its server has started and while it is stopped.
type portClaims []net.PacketConn

func (claims *portClaims) claim() (int, error) {
	for range 100 {
		port := firstPort + rand.IntN(portCount)
		address := fmt.Sprintf("127.0.0.1:%d", port)
		twin, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		probe, err := net.Listen("tcp", address)
		if err != nil {
			twin.Close()
			continue
		}
		*claims = append(*claims, twin)
		return port, probe.Close()
	}
	return 0, errors.New("found no free port on 127.0.0.1")
}

func (claims portClaims) release() {
	for _, twin := range claims {
		twin.Close()
	}
}
