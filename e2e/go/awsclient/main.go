// Command awsclient is an application written for AWS KMS, which knows nothing of Keyfold.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/kms"
	"github.com/aws/aws-sdk-go-v2/service/kms/types"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	if os.Getenv("AWS_ENDPOINT_URL_KMS") == "" {
		log.Fatal("without AWS_ENDPOINT_URL_KMS this would call AWS")
	}
	ctx := context.Background()
	client := kms.NewFromConfig(must(config.LoadDefaultConfig(ctx)))
	key := must(client.CreateKey(ctx, &kms.CreateKeyInput{})).KeyMetadata.KeyId
	alias, tenant := aws.String("alias/from-go"), map[string]string{"tenant": "acme"}
	must(client.CreateAlias(ctx, &kms.CreateAliasInput{AliasName: alias, TargetKeyId: key}))
	must(client.EnableKeyRotation(ctx, &kms.EnableKeyRotationInput{KeyId: key}))
	policy := must(client.GetKeyPolicy(ctx, &kms.GetKeyPolicyInput{KeyId: key})).Policy
	must(client.PutKeyPolicy(ctx, &kms.PutKeyPolicyInput{KeyId: key, Policy: policy}))

	made := must(client.GenerateDataKey(ctx, &kms.GenerateDataKeyInput{KeyId: alias, KeySpec: "AES_256", EncryptionContext: tenant}))
	opened := must(client.Decrypt(ctx, &kms.DecryptInput{CiphertextBlob: made.CiphertextBlob, EncryptionContext: tenant}))
	_, err := client.Decrypt(ctx, &kms.DecryptInput{CiphertextBlob: made.CiphertextBlob})
	var refused *types.InvalidCiphertextException
	described := must(client.DescribeKey(ctx, &kms.DescribeKeyInput{KeyId: alias})).KeyMetadata
	if !bytes.Equal(opened.Plaintext, made.Plaintext) || !errors.As(err, &refused) || described.CreationDate.Year() < 2026 {
		log.Fatal("a wrong answer: ", err)
	}
	fmt.Print(*described.KeyId)
}
