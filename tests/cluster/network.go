package main

import (
	"fmt"
	"net"
	"strconv"
	"strings"
)

// family is what differs between an IPv4 and an IPv6 cluster.
type family struct {
	loopback, serviceRange, podFormat string
}

var families = map[string]family{
	"IPv4": {"127.0.0.1", "10.96.0.0/16", "10.244.%d.%d"},
	"IPv6": {"::1", "fd00:96::/112", "fd00:244::1%03d:%d"},
}

// network is a cluster's families, the preferred one first.
type network []family

func parseNetwork(names []string) (network, bool) {
	if len(names) == 0 {
		names = []string{"IPv4"}
	}
	var n network
	for _, name := range names {
		f, known := families[name]
		if !known {
			return nil, false
		}
		n = append(n, f)
	}
	return n, true
}

func (n network) loopback() string {
	return n[0].loopback
}

func (n network) local(port int) string {
	return net.JoinHostPort(n.loopback(), strconv.Itoa(port))
}

func (n network) serviceRanges() string {
	var ranges []string
	for _, f := range n {
		ranges = append(ranges, f.serviceRange)
	}
	return strings.Join(ranges, ",")
}

// podAddresses repeats after 65,024 numbers.
func (n network) podAddresses(number uint32) []string {
	var addresses []string
	for _, f := range n {
		addresses = append(addresses, fmt.Sprintf(f.podFormat, number/254%256, number%254+1))
	}
	return addresses
}
