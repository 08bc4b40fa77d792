// Command openenvelope opens the envelope on standard input with Go's own HTTP client, as an application would.
package main

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"os"
)

func main() {
	dial := func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", os.Getenv("KEYFOLD_SOCKET"))
	}
	client := http.Client{Transport: &http.Transport{DialContext: dial}}
	response, err := client.Post("http://localhost/open", "application/octet-stream", os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	if response.StatusCode != http.StatusOK {
		problem, _ := io.ReadAll(response.Body)
		log.Fatalf("%s: %s", response.Status, problem)
	}
	if _, err := io.Copy(os.Stdout, response.Body); err != nil {
		log.Fatal(err)
	}
}
