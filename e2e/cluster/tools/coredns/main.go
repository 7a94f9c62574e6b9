// Command coredns serves the cluster's own names. The stock binary links in every
// cloud provider's SDK, which would add minutes to the build.
package main

import (
	_ "github.com/coredns/coredns/plugin/bind"
	_ "github.com/coredns/coredns/plugin/kubernetes"

	"github.com/coredns/coredns/coremain"
)

func main() {
	coremain.Run()
}
