// Package skew sets the wall clock of a Go program that imports it apart from
// the machine's, on linux/amd64. libfaketime cannot, since Go reads the time
// without the C library. The monotonic clock stays, as it does when NTP steps.
package skew

// Variable names a file that holds the offset in whole seconds, as libfaketime's
// does. The clock follows it as it changes.
const Variable = "CONSENTGATE_TEST_CLOCK"
