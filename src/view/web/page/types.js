// @ts-check
// The JSON that the server sends. Only the type checker reads this file.

/**
 * @typedef {object} Summary
 * @property {string} name
 * @property {string?} namespace
 * @property {Ownership?} ring
 * @property {Change?} lastChange
 * @property {{remaining: number, stepsLeft: number}?} rebalance
 * @property {{phase: string, refill: boolean, ranges: number, waitingFor: string[]}?} handoff
 * @property {Notice[]} notices
 * @property {Stale?} stale
 *
 * @typedef {object} Ownership
 * @property {number} revision
 * @property {string} algorithm
 * @property {string} hash
 * @property {number} replicationFactor
 * @property {number?} ranges
 * @property {boolean} exact
 * @property {number} members
 * @property {number} membersUp
 * @property {{all: number, quorum: number, one: number, none: number, lost: number}} copies
 * @property {number} keysWithoutQuorum
 * @property {number} keysWithoutReplica
 * @property {number} imbalance
 * @property {number} spreadCost
 * @property {Zone[]} zones
 *
 * @typedef {{name: string, holds: number, fairShare: number, leads: number}} Shares
 * @typedef {Shares & {members: Member[]}} Zone
 * @typedef {Shares & {address: string?, state: string, leaving: boolean, missing: number}} Member
 *
 * @typedef {object} Change
 * @property {string?} time
 * @property {number} copiesMoved
 * @property {number} leastCopies
 * @property {number} primariesMoved
 * @property {number} leastPrimaries
 * @property {number} joined
 * @property {number} left
 * @property {Flow[]} flows
 *
 * @typedef {{from: string?, to: string, share: number}} Flow
 * @typedef {{severity: "Error" | "Warning" | "Info", title: string, message: string}} Notice
 * @typedef {{since: string, cause: string}} Stale
 *
 * @typedef {{name: string, address: string?, zone: string, state: string}} Replica
 * @typedef {object} Lookup
 * @property {string} key
 * @property {string} position
 * @property {number} quorum
 * @property {Replica[]} replicas
 * @property {Replica[]} writeReplicas
 *
 * @typedef {{namespace: string, rings: Entry[]}} Listing
 * @typedef {object} Entry
 * @property {string} name
 * @property {string} algorithm
 * @property {number?} revision
 * @property {string?} up
 * @property {string?} imbalance
 * @property {string?} lastMoved
 * @property {Notice[]} notices
 */

export {};
