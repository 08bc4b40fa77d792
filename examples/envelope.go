// Encrypts a message under the key `orders`, and decrypts it, with the standard library alone.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
)

// encoding/json writes a []byte as base64, as Keyfold does.
type message struct {
	Plaintext  []byte            `json:"plaintext,omitempty"`
	Ciphertext []byte            `json:"ciphertext,omitempty"`
	Context    map[string]string `json:"context,omitempty"`
	Problem    string            `json:"message,omitempty"`
}

var client = http.Client{Transport: &http.Transport{
	DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", os.Getenv("KEYFOLD_SOCKET"))
	},
}}

func keyfold(path string, request message) (answer message) {
	body, _ := json.Marshal(request)
	response, err := client.Post("http://localhost"+path, "application/json", bytes.NewReader(body))
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil || response.StatusCode != http.StatusOK {
		log.Fatalln(response.Status, answer.Problem, err)
	}
	return answer
}

func main() {
	tenant := map[string]string{"tenant": "acme"}
	encrypted := keyfold("/keys/orders/encrypt", message{Plaintext: []byte("hello"), Context: tenant})
	decrypted := keyfold("/decrypt", message{Ciphertext: encrypted.Ciphertext, Context: tenant})
	fmt.Println(string(decrypted.Plaintext))
}
