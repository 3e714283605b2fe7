apiVersion: hashring.dev/v1alpha1
kind: HashRing
metadata:
  name: cache
spec:
  replicationFactor: 3
  members:
    - {name: cache-0, address: "cache-0.example.com:11211", zone: a}
    - {name: cache-1, address: "cache-1.example.com:11211", zone: b}
    - {name: cache-2, address: "cache-2.example.com:11211", zone: c}
    - {name: cache-3, address: "cache-3.example.com:11211", zone: a}
    - {name: cache-4, address: "cache-4.example.com:11211", zone: b}
    - {name: cache-5, address: "cache-5.example.com:11211", zone: c}
