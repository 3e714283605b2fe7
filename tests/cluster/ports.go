package main

import (
	"errors"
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

func (claims *portClaims) claim(network network) (int, error) {
	for range 100 {
		port := firstPort + rand.IntN(portCount)
		address := network.local(port)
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
	return 0, errors.New("found no free port on " + network.loopback())
}

func (claims portClaims) release() {
	for _, twin := range claims {
		twin.Close()
	}
}
