// Command load drives a cache on loopback in a closed loop and checks every byte of every reply.
// It prints the number of requests and the percentiles of a batch's round trip, as JSON.
package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand"
	"net"
	"os"
	"slices"
	"strings"
	"time"
)

const (
	keyCount   = 10_000
	valueBytes = 100
	getsPerSet = 9
	patience   = 30 * time.Second
)

var (
	protocol    = flag.String("protocol", "memcached", "memcached or redis")
	port        = flag.Int("port", 0, "the loopback port to connect to")
	connections = flag.Int("connections", 1, "how many clients")
	depth       = flag.Int("depth", 1, "how many requests a client sends before it reads")
	duration    = flag.Duration("duration", time.Second, "how long to run")
	fill        = flag.Bool("fill", false, "store every key once, and measure nothing")
)

// A call is a request with the only reply that it may get.
type call struct{ request, reply []byte }

func calls() (gets, sets []call) {
	text := func(format string, values ...any) []byte { return fmt.Appendf(nil, format, values...) }
	for index := range keyCount {
		key := fmt.Sprintf("key:%012d", index)
		value := key + strings.Repeat("v", valueBytes-len(key))
		if *protocol == "memcached" {
			gets = append(gets, call{text("get %s\r\n", key), text("VALUE %s 0 %d\r\n%s\r\nEND\r\n", key, valueBytes, value)})
			sets = append(sets, call{text("set %s 0 0 %d\r\n%s\r\n", key, valueBytes, value), text("STORED\r\n")})
		} else {
			key, value = fmt.Sprintf("$%d\r\n%s\r\n", len(key), key), fmt.Sprintf("$%d\r\n%s\r\n", valueBytes, value)
			gets = append(gets, call{text("*2\r\n$3\r\nGET\r\n%s", key), text("%s", value)})
			sets = append(sets, call{text("*3\r\n$3\r\nSET\r\n%s%s", key, value), text("+OK\r\n")})
		}
	}
	return gets, sets
}

type client struct {
	socket                       net.Conn
	requests, expected, received []byte
}

func connect() *client {
	socket, err := net.Dial("tcp", fmt.Sprintf("127.0.0.1:%d", *port))
	must(err)
	must(socket.SetDeadline(time.Now().Add(*duration + patience)))
	return &client{socket: socket}
}

func (c *client) roundTrip(batch []call) time.Duration {
	c.requests, c.expected = c.requests[:0], c.expected[:0]
	for _, call := range batch {
		c.requests, c.expected = append(c.requests, call.request...), append(c.expected, call.reply...)
	}
	c.received = slices.Grow(c.received[:0], len(c.expected))[:len(c.expected)]

	started := time.Now()
	_, err := c.socket.Write(c.requests)
	must(err)
	count, err := io.ReadFull(c.socket, c.received)
	elapsed := time.Since(started)
	if !bytes.Equal(c.received[:count], c.expected) {
		log.Fatalf("expected %q, got %q (%v)", c.expected, c.received[:count], err)
	}
	return elapsed
}

func (c *client) run(seed int, gets, sets []call, until time.Time) (times []time.Duration) {
	random, batch := rand.New(rand.NewSource(int64(seed))), make([]call, *depth)
	for time.Now().Before(until) {
		for index := range batch {
			batch[index] = gets[random.Intn(keyCount)]
			if random.Intn(getsPerSet+1) == 0 {
				batch[index] = sets[random.Intn(keyCount)]
			}
		}
		times = append(times, c.roundTrip(batch))
	}
	return times
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	flag.Parse()
	gets, sets := calls()
	if *fill {
		filler := connect()
		for start := 0; start < keyCount; start += 100 {
			filler.roundTrip(sets[start : start+100])
		}
		return
	}

	until, results := time.Now().Add(*duration), make(chan []time.Duration)
	for seed := range *connections {
		go func() { results <- connect().run(seed, gets, sets, until) }()
	}
	var times []time.Duration
	for range *connections {
		times = append(times, <-results...)
	}
	slices.Sort(times)
	must(json.NewEncoder(os.Stdout).Encode(map[string]float64{
		"requests":    float64(len(times) * *depth),
		"p50_seconds": times[len(times)/2].Seconds(),
		"p99_seconds": times[len(times)*99/100].Seconds(),
	}))
}
