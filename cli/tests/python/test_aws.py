"""AWS's own clients against `keyfold dev --aws`.

KEYFOLD names the program, and PROTO the folder of .proto files.
"""

import base64
import datetime
import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import unittest
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import ClassVar

import boto3
import botocore.config
import grpc
from botocore.exceptions import ClientError
from cryptography.hazmat.primitives import hashes, keywrap, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding

import agent

ACCOUNT = "arn:aws:iam::000000000000"
OAEP = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
# The Python type that each of the service model's simple types has in JSON.
WIRE_TYPES = {"string": str, "blob": str, "boolean": bool, "integer": int, "timestamp": (int, float)}
# The fields of AWS's answers that are about something that Keyfold does not have.
NOT_GIVEN = {
    "enclaves": ["CiphertextForRecipient"],
    "custom key stores": ["CustomKeyStoreId", "CloudHsmClusterId", "XksKeyConfiguration", "Id"],
    "replicas": ["MultiRegionConfiguration", "MultiRegionKeyType", "PrimaryKey", "ReplicaKeys", "Region"],
    "services": ["GranteeServicePrincipal", "RetiringServicePrincipal", "SourceArn"],
    "CloudTrail": ["CloudTrailEventId", "KmsRequestId", "Operation"],
    "a rotation that is under way": ["OnDemandRotationStartDate"],
    "several imported materials": ["KeyMaterialDescription"],
}


def role(name):
    return f"{ACCOUNT}:role/{name}"


def statement(principal, actions, effect="Allow", **more):
    return {"Effect": effect, "Principal": {"AWS": principal}, "Action": actions, "Resource": "*", **more}


def policy(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements}, indent=3)


def check_shape(shape, value):
    """Checks an answer against the service model.

    It is stricter than any client: no unknown field, no null, no value outside its enum, and no
    time as text.
    """
    if shape.type_name == "structure":
        assert set(shape.required_members) <= set(value) <= set(shape.members), (shape, value)
        for name, member in value.items():
            check_shape(shape.members[name], member)
    elif shape.type_name == "list":
        for item in value:
            check_shape(shape.member, item)
    elif shape.type_name == "map":
        for item in value.values():
            check_shape(shape.value, item)
    else:
        assert isinstance(value, WIRE_TYPES[shape.type_name]), (shape, value)
        assert value in (getattr(shape, "enum", None) or [value]), (shape, value)
        if shape.type_name in ("string", "blob"):
            size = len(base64.b64decode(value) if shape.type_name == "blob" else value)
            assert shape.metadata.get("min", 0) <= size <= shape.metadata.get("max", size), (shape, value)


def fields_in(value):
    """The names of the fields in an answer, at any depth."""
    if isinstance(value, list):
        return {name for item in value for name in fields_in(item)}
    return set(value) | fields_in(list(value.values())) if isinstance(value, dict) else set()


def fields_of(shape):
    """The names of the fields that the service model gives an answer, at any depth."""
    if shape is None or shape.type_name not in ("structure", "list"):
        return set()
    if shape.type_name == "list":
        return fields_of(shape.member)
    return set(shape.members).union(*map(fields_of, shape.members.values()))


class Case(unittest.TestCase):
    """A test with its own `keyfold dev`, which starts out serving the caller `shop:admin`."""

    config: ClassVar = {}

    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.process = None
        # By operation, the fields that its answers have had.
        self.succeeded = {}
        self.addCleanup(self.stop)

        (self.folder / "manifests").mkdir()
        (self.folder / "config.json").write_text(json.dumps(self.config))
        os.environ["KEYFOLD_SOCKET"] = str(self.folder / "agent.sock")
        self.kms = self.become("shop:admin")

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()

    def become(self, caller):
        """Restarts `keyfold dev` on the same data for another caller, and returns a client."""
        self.stop()
        log = self.folder / "log"
        with log.open("w") as output:
            arguments = ["dev", "--data", self.folder / "data", "--as", caller, "--aws", "127.0.0.1:0"]
            arguments += ["-f", self.folder / "manifests", "--config", self.folder / "config.json"]
            self.process = subprocess.Popen([os.environ["KEYFOLD"], *arguments], stdout=output, stderr=output)

        # The port is the system's choice, and the log names it.
        while not (found := re.search(r"http://127\.0\.0\.1:\d+", log.read_text())):
            self.assertIsNone(self.process.poll(), log.read_text())
            time.sleep(0.02)
        self.endpoint = found[0]

        # The client neither retries nor validates, so that each refusal is Keyfold's first answer.
        config = botocore.config.Config(retries={"total_max_attempts": 1}, parameter_validation=False)
        client = boto3.client("kms", endpoint_url=self.endpoint, config=config)
        client.meta.events.register("after-call.kms", self.check_answer)
        return client

    def check_answer(self, http_response, model, **_):
        """Checks the shape of every answer, and notes which operations have succeeded."""
        self.assertIn("x-amzn-RequestId", http_response.headers)
        if http_response.status_code != 200:
            return

        answer = json.loads(http_response.content)
        if model.output_shape:
            check_shape(model.output_shape, answer)
        else:
            self.assertEqual(answer, {})
        self.succeeded.setdefault(model.name, set()).update(fields_in(answer))

    def key(self, **fields):
        """Makes a key, and returns its ARN."""
        return self.kms.create_key(**fields)["KeyMetadata"]["Arn"]

    def state(self, key):
        return self.kms.describe_key(KeyId=key)["KeyMetadata"]["KeyState"]

    def fails(self, code, operation, cause="", **fields):
        """Asserts that the operation fails with this code, given without its "Exception"."""
        with self.assertRaises(ClientError) as raised:
            operation(**fields)

        error = raised.exception.response
        self.assertEqual(error["Error"]["Code"], code + "Exception", error["Error"])
        self.assertEqual(error["ResponseMetadata"]["HTTPStatusCode"], 400)
        self.assertIn(cause, error["Error"]["Message"])

    def import_into(self, key, material, by_aes=False, **expiry):
        """Imports material, wrapped by RSA alone or by a one-time AES key that RSA wraps."""
        algorithm = "RSA_AES_KEY_WRAP_SHA_256" if by_aes else "RSAES_OAEP_SHA_256"
        given = self.kms.get_parameters_for_import(KeyId=key, WrappingAlgorithm=algorithm, WrappingKeySpec="RSA_2048")
        public = serialization.load_der_public_key(given["PublicKey"])

        if by_aes:
            one_time = os.urandom(32)
            wrapped = public.encrypt(one_time, OAEP) + keywrap.aes_key_wrap_with_padding(one_time, material)
        else:
            wrapped = public.encrypt(material, OAEP)

        expiry = expiry or {"ExpirationModel": "KEY_MATERIAL_DOES_NOT_EXPIRE"}
        self.kms.import_key_material(
            KeyId=key, ImportToken=given["ImportToken"], EncryptedKeyMaterial=wrapped, **expiry
        )


class Flows(Case):
    """What applications usually do with KMS."""

    def test_a_data_key_is_bound_to_its_objects_context(self):
        key = self.key()
        context = {"object": "s3://bucket/é"}

        made = self.kms.generate_data_key(KeyId=key, KeySpec="AES_256", EncryptionContext=context)
        opened = self.kms.decrypt(CiphertextBlob=made["CiphertextBlob"], EncryptionContext=context)
        self.assertEqual((opened["Plaintext"], opened["KeyId"], made["KeyId"]), (made["Plaintext"], key, key))

        for wrong in [{}, {"object": "other"}, {"Object": context["object"]}]:
            self.fails(
                "InvalidCiphertext", self.kms.decrypt, CiphertextBlob=made["CiphertextBlob"], EncryptionContext=wrong
            )
        self.fails("IncorrectKey", self.kms.decrypt, CiphertextBlob=made["CiphertextBlob"], KeyId=self.key())

        # The socket knows the same key, under a name that is made from its id.
        self.assertEqual(agent.call("GET", f"/keys/{key}")["name"], "key-" + key.split("/")[1])

    def test_a_tenant_is_denied_anothers_key_even_with_the_right_context(self):
        keys = {}
        for tenant in "ab":
            condition = {"StringEquals": {"kms:EncryptionContext:tenant": tenant}}
            actions = ["kms:Decrypt", "kms:GenerateDataKey*"]
            for_account = statement(f"{ACCOUNT}:root", "kms:*")
            for_tenant = statement(role(f"shop/{tenant}"), actions, Condition=condition)
            document = policy(for_account, for_tenant)

            keys[tenant] = self.key(Policy=document)
            self.kms.create_alias(AliasName=f"alias/tenant-{tenant}", TargetKeyId=keys[tenant])
            self.assertEqual(self.kms.get_key_policy(KeyId=keys[tenant])["Policy"], document)

        # The administrator who made the keys is not a tenant, and cannot use them.
        self.fails(
            "AccessDenied",
            self.kms.generate_data_key,
            KeyId=keys["a"],
            NumberOfBytes=1,
            EncryptionContext={"tenant": "a"},
        )

        of_b = {"EncryptionContext": {"tenant": "b"}}
        kms = self.become("shop:b")
        blob = kms.generate_data_key(KeyId="alias/tenant-b", NumberOfBytes=32, **of_b)["CiphertextBlob"]

        kms = self.become("shop:a")
        self.fails("AccessDenied", kms.decrypt, CiphertextBlob=blob, **of_b)
        self.fails("AccessDenied", kms.generate_data_key, KeyId="alias/tenant-a", NumberOfBytes=32, **of_b)
        kms.generate_data_key(KeyId="alias/tenant-a", NumberOfBytes=32, EncryptionContext={"tenant": "a"})

    def test_a_grant_holds_within_its_subset_until_it_is_retired(self):
        key = self.key()
        worker = role("jobs/worker")
        encrypted = {name: {"EncryptionContext": {"job": name, "more": "x"}} for name in ("7", "8")}
        for fields in encrypted.values():
            fields["CiphertextBlob"] = self.kms.encrypt(KeyId=key, Plaintext=b"x", **fields)["CiphertextBlob"]

        grant = {
            "KeyId": key,
            "GranteePrincipal": worker,
            "Operations": ["Decrypt"],
            "Name": "job-7",
            "RetiringPrincipal": worker,
            "Constraints": {"EncryptionContextSubset": {"JOB": "7"}},
        }
        self.fails("DryRunOperation", self.kms.create_grant, DryRun=True, **grant)
        self.assertEqual(self.kms.list_grants(KeyId=key)["Grants"], [])

        # Asking twice under one name makes one grant.
        first = self.kms.create_grant(**grant)
        again = self.kms.create_grant(**grant)
        self.assertEqual(first["GrantId"], again["GrantId"])
        self.assertLessEqual(grant.items(), self.kms.list_grants(KeyId=key)["Grants"][0].items())

        # Its token does not let another caller retire it.
        self.fails("AccessDenied", self.become("jobs:other").retire_grant, GrantToken=first["GrantToken"])

        kms = self.become("jobs:worker")
        self.assertEqual(kms.decrypt(GrantTokens=[first["GrantToken"]], **encrypted["7"])["Plaintext"], b"x")
        self.fails("AccessDenied", kms.decrypt, **encrypted["8"])
        self.fails("AccessDenied", kms.get_key_policy, KeyId=key)
        self.fails("AccessDenied", kms.revoke_grant, KeyId=key, GrantId=first["GrantId"])

        self.assertEqual(kms.list_retirable_grants(RetiringPrincipal=worker)["Grants"][0]["GrantId"], first["GrantId"])
        kms.retire_grant(GrantToken=again["GrantToken"])
        self.fails("AccessDenied", kms.decrypt, **encrypted["7"])

    def test_data_moves_to_a_new_key_and_the_old_keys_deletion_is_cancelled(self):
        old = self.key()
        new = self.key()
        blob = self.kms.encrypt(KeyId=old, Plaintext=b"x")["CiphertextBlob"]
        moved = self.kms.re_encrypt(CiphertextBlob=blob, DestinationKeyId=new)
        self.assertEqual((moved["SourceKeyId"], moved["KeyId"]), (old, new))

        date = self.kms.schedule_key_deletion(KeyId=old, PendingWindowInDays=7)["DeletionDate"]
        self.assertAlmostEqual(date.timestamp() - time.time(), 7 * 86400, delta=3600)
        self.fails("KMSInvalidState", self.kms.decrypt, CiphertextBlob=blob)
        self.assertEqual(self.kms.decrypt(CiphertextBlob=moved["CiphertextBlob"])["Plaintext"], b"x")

        self.kms.cancel_key_deletion(KeyId=old)
        self.assertEqual(self.state(old), "Disabled")
        self.kms.enable_key(KeyId=old)
        self.assertEqual(self.kms.decrypt(CiphertextBlob=blob)["Plaintext"], b"x")

    def test_material_is_imported_removed_and_imported_again(self):
        key = self.key(Origin="EXTERNAL")
        material = os.urandom(32)
        self.import_into(key, material, ValidTo=datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=1))
        self.assertEqual(self.kms.describe_key(KeyId=key)["KeyMetadata"]["ExpirationModel"], "KEY_MATERIAL_EXPIRES")
        blob = self.kms.encrypt(KeyId=key, Plaintext=b"x")["CiphertextBlob"]

        self.kms.delete_imported_key_material(KeyId=key)
        self.fails("KMSInvalidState", self.kms.decrypt, CiphertextBlob=blob)
        self.fails("IncorrectKeyMaterial", self.import_into, key=key, material=os.urandom(32))

        self.import_into(key, material)
        self.assertEqual(self.kms.decrypt(CiphertextBlob=blob)["Plaintext"], b"x")

        # A private key can be imported too, and signs as the original does.
        key = self.key(Origin="EXTERNAL", KeySpec="ECC_NIST_P256", KeyUsage="SIGN_VERIFY")
        private = ec.generate_private_key(ec.SECP256R1())
        pkcs8 = private.private_bytes(
            serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        self.import_into(key, pkcs8, by_aes=True)

        digest = hashlib.sha256(b"x").digest()
        signed = self.kms.sign(KeyId=key, Message=digest, MessageType="DIGEST", SigningAlgorithm="ECDSA_SHA_256")
        private.public_key().verify(signed["Signature"], b"x", ec.ECDSA(hashes.SHA256()))

    def test_a_malformed_statement_is_refused_by_name(self):
        key = self.key()
        me = role("shop/admin")
        before = self.kms.get_key_policy(KeyId=key)["Policy"]

        odd = policy(statement(me, "kms:Encrypt", Sid="Odd", NotAction="kms:Decrypt"))
        self.fails("MalformedPolicyDocument", self.kms.put_key_policy, '"Odd": it has both', KeyId=key, Policy=odd)

        lockout = policy(statement("*", "kms:*", "Deny"))
        self.fails("MalformedPolicyDocument", self.kms.put_key_policy, "Lockout", KeyId=key, Policy=lockout)
        self.assertEqual(self.kms.get_key_policy(KeyId=key)["Policy"], before)

        # Statements that are added take effect, and the creator keeps its Allow.
        gold = {"StringEquals": {"kms:EncryptionContext:Tier": ["gold", "silver"]}}
        document = json.loads(before)
        document["Statement"] += [
            statement("*", "kms:Encrypt", "Deny", Condition=gold),
            statement(me, "kms:Tag*", "Deny"),
        ]
        self.kms.put_key_policy(KeyId=key, Policy=json.dumps(document))

        self.fails("AccessDenied", self.kms.encrypt, KeyId=key, Plaintext=b"x", EncryptionContext={"tier": "silver"})
        self.fails("AccessDenied", self.kms.tag_resource, KeyId=key, Tags=[])
        self.kms.encrypt(KeyId=key, Plaintext=b"x", EncryptionContext={"tier": "tin"})


class Policies(Case):
    """The policy language from end to end. core/tests/aws_policies has its logic."""

    APP = "arn:aws:iam::123456789012:role/tenant-a-app"
    ADMINS = "arn:aws:iam::123456789012:role/key-admins"
    config: ClassVar = {
        "aws": {
            "principals": [
                {"arn": "arn:aws:iam::123456789012:role/tenant-*-app", "namespace": "shop", "serviceAccount": "api"}
            ]
        }
    }

    def works(self, operation, **fields):
        try:
            operation(**fields)
        except ClientError as error:
            self.assertEqual(error.response["Error"]["Code"], "AccessDeniedException", error)
            return False
        return True

    def keyfold(self, *arguments, text=""):
        command = [os.environ["KEYFOLD"], *arguments]
        return subprocess.run(command, input=text.encode(), capture_output=True, check=False)

    def allowed_if(self, condition, **key):
        return self.key(Policy=policy(statement(role("shop/admin"), "kms:*", Condition=condition)), **key)

    def denied_if(self, action, condition, **key):
        statements = [statement(role("shop/admin"), "kms:*"), statement("*", action, "Deny", Condition=condition)]
        return self.key(Policy=policy(*statements), **key)

    def test_a_tenants_key_is_provisioned_as_at_aws(self):
        of_a = {"StringEquals": {"kms:EncryptionContext:tenant": "a"}}
        from_vpc = {"StringEquals": {"aws:SourceVpce": "vpce-1"}}
        document = policy(
            statement(self.ADMINS, ["kms:Describe*", "kms:List*"], Sid="Admins"),
            statement(self.APP, ["kms:GenerateDataKey", "kms:Decrypt"], Condition=of_a),
            statement(role("shop/batch"), "kms:Decrypt", Sid="Vpc", Condition=from_vpc),
        )
        key = self.key(Policy=document)
        self.assertEqual(self.kms.get_key_policy(KeyId=key)["Policy"], document)

        kms = self.become("shop:api")
        for tenant in "ab":
            made = self.works(kms.generate_data_key, KeyId=key, NumberOfBytes=9, EncryptionContext={"Tenant": tenant})
            self.assertEqual(made, tenant == "a")

        sealed = self.keyfold("seal", key, "--context", "tenant=a", text="data")
        self.assertEqual(sealed.returncode, 0, sealed.stderr)

        checked = self.keyfold("check", key, "Decrypt", "--context", "tenant=a").stdout.decode()
        self.assertIn("allowed by spec.awsPolicy statement 2", checked)
        self.assertIn(f'statement "Admins" allows nothing to "{self.ADMINS}"', checked)
        (status,) = (json.loads(file.read_text())["status"] for file in (self.folder / "data/keys").iterdir())
        self.assertEqual(len(status["policyNotes"]), 2)

        kms = self.become("shop:batch")
        self.fails("AccessDenied", kms.generate_data_key, "cannot know", KeyId=key, NumberOfBytes=9)

    def test_conditions_see_the_parameters_of_a_use(self):
        kms = self.kms
        key = self.allowed_if({"StringLike": {"kms:RequestAlias": "alias/live-*"}})
        kms.create_alias(AliasName="alias/live-1", TargetKeyId=key)
        outcomes = [self.works(kms.encrypt, KeyId=name, Plaintext=b"x") for name in ("alias/live-1", key)]
        self.assertEqual(outcomes, [True, False])
        self.assertEqual(self.keyfold("seal", "alias/live-1", text="data").returncode, 0)

        key = self.denied_if("kms:ReEncrypt*", {"Bool": {"kms:ReEncryptOnSameKey": False}})
        blob = kms.encrypt(KeyId=key, Plaintext=b"x")["CiphertextBlob"]
        outcomes = [self.works(kms.re_encrypt, CiphertextBlob=blob, DestinationKeyId=to) for to in (key, self.key())]
        self.assertEqual(outcomes, [True, False])

        only = {"StringEquals": {"kms:SigningAlgorithm": "RSASSA_PSS_SHA_256", "kms:MessageType": "DIGEST"}}
        key = self.allowed_if(only, KeySpec="RSA_2048", KeyUsage="SIGN_VERIFY")
        ways = [
            ("RSASSA_PSS_SHA_256", "DIGEST"),
            ("RSASSA_PSS_SHA_256", "RAW"),
            ("RSASSA_PKCS1_V1_5_SHA_256", "DIGEST"),
        ]
        outcomes = [
            self.works(kms.sign, KeyId=key, Message=bytes(32), SigningAlgorithm=algorithm, MessageType=kind)
            for algorithm, kind in ways
        ]
        self.assertEqual(outcomes, [True, False, False])

    def test_a_change_of_tags_changes_a_leased_callers_access_at_once(self):
        key = self.allowed_if({"StringEquals": {"aws:ResourceTag/stage": "live"}})

        for stage in ("live", "frozen", "live"):
            self.kms.tag_resource(KeyId=key, Tags=[{"TagKey": "Stage", "TagValue": stage}])
            self.assertEqual(self.works(self.kms.encrypt, KeyId=key, Plaintext=b"x"), stage == "live")

    def test_a_deny_takes_a_right_to_manage_away_under_its_conditions(self):
        kms = self.kms
        grant = {"GranteePrincipal": role("shop/job"), "Operations": ["Encrypt"]}

        def tag(name):
            return {"Tags": [{"TagKey": name, "TagValue": "x"}]}

        for operation, condition, denied, allowed in [
            (
                kms.schedule_key_deletion,
                {"NumericLessThan": {"kms:ScheduleKeyDeletionPendingWindowInDays": 21}},
                {"PendingWindowInDays": 7},
                {},
            ),
            (
                kms.enable_key_rotation,
                {"NumericGreaterThan": {"kms:RotationPeriodInDays": "180"}},
                {},
                {"RotationPeriodInDays": 90},
            ),
            (
                kms.create_grant,
                {"ForAnyValue:StringEquals": {"kms:GrantOperations": "Decrypt"}},
                grant | {"Operations": ["Encrypt", "Decrypt"]},
                grant,
            ),
            (
                kms.create_grant,
                {"ArnEquals": {"kms:GranteePrincipal": self.APP}},
                grant | {"GranteePrincipal": role("shop/api")},
                grant,
            ),
            (
                kms.create_grant,
                {"Null": {"kms:EncryptionContext:tenant": True}},
                grant,
                grant | {"Constraints": {"EncryptionContextSubset": {"tenant": "a"}}},
            ),
            (kms.tag_resource, {"ForAnyValue:StringEquals": {"aws:TagKeys": "owner"}}, tag("owner"), tag("note")),
        ]:
            with self.subTest(condition=condition):
                key = self.denied_if("kms:" + kms.meta.method_to_api_mapping[operation.__name__], condition)
                self.assertEqual(
                    [self.works(operation, KeyId=key, **fields) for fields in (denied, allowed)], [False, True]
                )

    def test_a_grant_names_a_mapped_role_and_is_listed_as_it_was_given(self):
        key = self.key()
        grant = {"GranteePrincipal": self.APP, "RetiringPrincipal": self.ADMINS, "Operations": ["Encrypt"]}
        constraints = {"EncryptionContextSubset": {"tenant": "a"}}

        self.kms.create_grant(KeyId=key, Constraints=constraints | {"EncryptionContextEquals": {}}, **grant)
        (listed,) = self.kms.list_grants(KeyId=key)["Grants"]
        self.assertEqual(listed, listed | grant | {"Constraints": constraints})

        unmapped = grant | {"GranteePrincipal": self.ADMINS}
        self.fails("InvalidArn", self.kms.create_grant, "aws.principals", KeyId=key, **unmapped)
        self.become("shop:api").encrypt(KeyId=key, Plaintext=b"x", EncryptionContext={"tenant": "a"})

    def test_putting_back_a_policy_from_yaml_changes_nobodys_access(self):
        def allow(operations, **context):
            limit = {"context": context} if context else {}
            return {"effect": "Allow", "principals": [{"namespace": "shop"}], "operations": operations, **limit}

        policies = [
            [],
            [allow(["Encrypt"], subset={"tenant": "a"}), allow(["Decrypt"], equals={})],
            [allow(["GenerateDataKey"], equals={"tenant": "${x}"}), allow(["Encrypt"], subset={"é": "世界"})],
            [allow(["Encrypt", "GenerateDataKey"]), allow(["GenerateDataKey"]) | {"effect": "Deny"}],
        ]
        for number, statements in enumerate(policies):
            metadata = {"name": f"k{number}", "namespace": "shop"}
            key = {"apiVersion": "kms.keyfold.dev/v1", "kind": "KmsKey", "metadata": metadata}
            (self.folder / f"manifests/{number}.json").write_text(json.dumps(key | {"spec": {"policy": statements}}))
        kms = self.become("shop:admin")

        def access(key):
            contexts = [[], ["--context", "tenant=a"], ["--context", "TENANT=a"], ["--context", "tenant=${x}"]]
            operations = ["Encrypt", "Decrypt", "GenerateDataKey", "GenerateDataKeyWithoutPlaintext"]
            answers = (self.keyfold("check", key, *operations, *context, "--output", "json") for context in contexts)
            return [[verdict["allowed"] for verdict in json.loads(answer.stdout)["operations"]] for answer in answers]

        for key in (f"k{number}" for number in range(len(policies))):
            before = access(key)
            shown = json.loads(kms.get_key_policy(KeyId=key)["Policy"])
            reordered = shown | {"Statement": shown["Statement"][::-1]}
            extended = shown | {"Statement": [*shown["Statement"], statement(role("other/job"), "kms:Decrypt")]}

            for document in (shown, reordered, extended, extended, shown):
                kms.put_key_policy(KeyId=key, Policy=json.dumps(document, indent=1))
                self.assertEqual(access(key), before, document)
            self.assertEqual(json.loads(kms.get_key_policy(KeyId=key)["Policy"]), shown)

    def apply(self, spec):
        """Writes the manifest of the key `k`, and restarts."""
        key = {"apiVersion": "kms.keyfold.dev/v1", "kind": "KmsKey", "metadata": {"name": "k", "namespace": "shop"}}
        (self.folder / "manifests/k.json").write_text(json.dumps(key | {"spec": spec}))
        self.kms = self.become("shop:admin")

    def test_a_statement_from_yaml_is_shown_with_all_that_it_covers(self):
        self.apply(
            {"policy": [{"effect": "Deny", "principals": [{"namespace": "*"}], "operations": ["GenerateDataKey"]}]}
        )

        shown = json.loads(self.kms.get_key_policy(KeyId="k")["Policy"])["Statement"][-1]
        self.assertEqual(shown["Action"], ["kms:GenerateDataKey", "kms:GenerateDataKeyWithoutPlaintext"])

    def test_rewording_the_default_policy_leaves_the_key_with_its_author(self):
        default = statement("arn:aws:iam::000000000000:root", "kms:*")
        key = self.key(Policy=policy(default))

        kms = self.become("shop:api")
        kms.put_key_policy(KeyId=key, Policy=policy(default | {"Sid": "Reworded"}))
        self.assertIn("Reworded", kms.get_key_policy(KeyId=key)["Policy"])
        self.assertFalse(self.works(kms.encrypt, KeyId=key, Plaintext=b"x"))
        self.assertTrue(self.works(self.become("shop:admin").encrypt, KeyId=key, Plaintext=b"x"))

    def test_a_mistake_in_a_manifest_gives_no_alias_away(self):
        self.apply({"aliases": ["live"]})
        self.apply({"aliases": ["live"], "awsPolicy": "{"})

        self.fails("AlreadyExists", self.kms.create_alias, AliasName="alias/live", TargetKeyId=self.key())
        self.assertIn(b"the mistake in the KmsKey", self.keyfold("check", "k", "Encrypt").stdout)

    def test_an_arn_is_good_only_in_its_own_place_and_an_earlier_one_stays_good(self):
        (self.folder / "config.json").write_text(json.dumps({"arn": {"region": "local"}}))
        old = self.become("shop:admin").create_key()["KeyMetadata"]["Arn"]

        (self.folder / "config.json").write_text("{}")
        kms = self.kms = self.become("shop:admin")
        new = self.key()
        self.assertIn(":xx-local-1:", new)
        kms.create_alias(AliasName="alias/moved", TargetKeyId=new)

        for arn in (old, new, "arn:aws:kms:local:000000000000:alias/moved"):
            kms.encrypt(KeyId=arn, Plaintext=b"x")
            kms.describe_key(KeyId=arn)

        elsewhere = new.replace("xx-local-1", "eu-west-1")
        blob = kms.encrypt(KeyId=new, Plaintext=b"x")["CiphertextBlob"]
        self.fails("NotFound", kms.decrypt, "arn.region", KeyId=elsewhere, CiphertextBlob=blob)
        self.fails("NotFound", kms.re_encrypt, SourceKeyId=elsewhere, DestinationKeyId=new, CiphertextBlob=blob)
        self.fails("NotFound", kms.describe_key, KeyId=elsewhere)
        self.fails("NotFound", kms.schedule_key_deletion, KeyId=elsewhere)

    def test_of_two_who_create_one_alias_exactly_one_gets_it(self):
        keys = [self.key(), self.key()]

        def create(alias, key):
            try:
                return self.kms.create_alias(AliasName=alias, TargetKeyId=key) and key
            except self.kms.exceptions.AlreadyExistsException:
                return None

        with ThreadPoolExecutor(2) as pool:
            for alias in (f"alias/{number}" for number in range(20)):
                winners = [key for key in pool.map(create, [alias] * 2, keys) if key]
                self.assertEqual(winners, [self.kms.describe_key(KeyId=alias)["KeyMetadata"]["Arn"]])


class Model(Case):
    """Every operation of botocore's model of KMS, with its states and limits."""

    def pages(self, operation, field, **fields):
        """All the items of a listing, fetched two at a time."""
        pages = self.kms.get_paginator(operation).paginate(PaginationConfig={"PageSize": 2}, **fields)
        return [item for page in pages for item in page[field]]

    def use_cryptography(self):
        kms = self.kms
        key = self.key()

        blob = kms.encrypt(KeyId=key, Plaintext=b"x")["CiphertextBlob"]
        kms.decrypt(CiphertextBlob=kms.re_encrypt(CiphertextBlob=blob, DestinationKeyId=key)["CiphertextBlob"])

        self.assertEqual(len(kms.generate_data_key(KeyId=key, KeySpec="AES_128")["Plaintext"]), 16)
        self.assertNotIn("Plaintext", kms.generate_data_key_without_plaintext(KeyId=key, NumberOfBytes=9))
        self.assertEqual(len(kms.generate_random(NumberOfBytes=5)["Plaintext"]), 5)

        kms.generate_data_key_pair_without_plaintext(KeyId=key, KeyPairSpec="ML_KEM_512")
        pair = kms.generate_data_key_pair(KeyId=key, KeyPairSpec="ECC_NIST_P384")
        opened = kms.decrypt(CiphertextBlob=pair["PrivateKeyCiphertextBlob"])
        self.assertEqual(opened["Plaintext"], pair["PrivateKeyPlaintext"])

        self.use_signatures()
        self.use_macs()
        self.use_key_agreement(pair)
        self.use_encapsulation()
        self.use_rsa_encryption(blob)

    def use_signatures(self):
        kms = self.kms
        for spec in ["RSA_2048", "ECC_NIST_P521", "ECC_NIST_EDWARDS25519", "ML_DSA_87"]:
            signer = self.key(KeySpec=spec, KeyUsage="SIGN_VERIFY")
            for algorithm in kms.get_public_key(KeyId=signer)["SigningAlgorithms"]:
                signed = {"KeyId": signer, "Message": bytes(64), "SigningAlgorithm": algorithm}
                signed["MessageType"] = "DIGEST" if "_PH_" in algorithm else "RAW"
                signature = kms.sign(**signed)["Signature"]
                self.assertTrue(kms.verify(Signature=signature, **signed)["SignatureValid"])
                self.fails("KMSInvalidSignature", kms.verify, Signature=signature[::-1], **signed)

    def use_macs(self):
        kms = self.kms
        mac = {"KeyId": self.key(KeySpec="HMAC_384", KeyUsage="GENERATE_VERIFY_MAC"), "MacAlgorithm": "HMAC_SHA_384"}

        generated = kms.generate_mac(Message=b"x", **mac)["Mac"]
        self.assertTrue(kms.verify_mac(Mac=generated, Message=b"x", **mac)["MacValid"])
        self.fails("KMSInvalidMac", kms.verify_mac, Mac=bytes(48), Message=b"x", **mac)

    def use_key_agreement(self, pair):
        kms = self.kms
        agreeing = self.key(KeySpec="ECC_NIST_P384", KeyUsage="KEY_AGREEMENT")
        ours = kms.derive_shared_secret(KeyId=agreeing, KeyAgreementAlgorithm="ECDH", PublicKey=pair["PublicKey"])

        public = serialization.load_der_public_key(kms.get_public_key(KeyId=agreeing)["PublicKey"])
        theirs = serialization.load_der_private_key(pair["PrivateKeyPlaintext"], None).exchange(ec.ECDH(), public)
        self.assertEqual(ours["SharedSecret"], theirs)

    def use_encapsulation(self):
        kms = self.kms
        kem = {
            "KeyId": self.key(KeySpec="ML_KEM_1024", KeyUsage="ENCAPSULATE_DECAPSULATE"),
            "EncapsulationAlgorithm": "ML_KEM",
        }

        made = kms.encapsulate(**kem)
        opened = kms.decapsulate(SharedSecretCiphertextBlob=made["SharedSecretCiphertextBlob"], **kem)
        self.assertEqual(opened["SharedSecret"], made["SharedSecret"])

    def use_rsa_encryption(self, blob):
        kms = self.kms
        rsa = self.key(KeySpec="RSA_2048", KeyUsage="ENCRYPT_DECRYPT")
        self.fails("InvalidKeyUsage", kms.encrypt, KeyId=rsa, Plaintext=b"x")

        moved = kms.re_encrypt(
            CiphertextBlob=blob, DestinationKeyId=rsa, DestinationEncryptionAlgorithm="RSAES_OAEP_SHA_1"
        )
        opened = kms.decrypt(KeyId=rsa, CiphertextBlob=moved["CiphertextBlob"], EncryptionAlgorithm="RSAES_OAEP_SHA_1")
        self.assertEqual(opened["Plaintext"], b"x")

    def use_management(self):
        kms = self.kms
        key = self.key(Tags=[{"TagKey": "a_b", "TagValue": "1"}])
        other = self.key()

        kms.update_key_description(KeyId=key, Description="new")
        self.assertEqual(kms.describe_key(KeyId=key)["KeyMetadata"]["Description"], "new")

        kms.tag_resource(KeyId=key, Tags=[{"TagKey": name, "TagValue": ""} for name in "cde"])
        kms.untag_resource(KeyId=key, TagKeys=["d"])
        tags = self.pages("list_resource_tags", "Tags", KeyId=key)
        self.assertEqual([tag["TagKey"] for tag in tags], ["a_b", "c", "e"])

        for name in "wxyz":
            kms.create_alias(AliasName=f"alias/{name}", TargetKeyId=key)
        self.fails("AlreadyExists", kms.create_alias, AliasName="alias/x", TargetKeyId=other)
        kms.update_alias(AliasName="alias/x", TargetKeyId=other)
        kms.delete_alias(AliasName="alias/y")

        self.assertEqual(kms.describe_key(KeyId="alias/x")["KeyMetadata"]["Arn"], other)
        aliases = self.pages("list_aliases", "Aliases")
        self.assertEqual([alias["AliasName"].removeprefix("alias/") for alias in aliases], list("wxz"))
        self.assertEqual(len(kms.list_aliases(KeyId=key)["Aliases"]), 2)

        listed = [entry["KeyArn"] for entry in self.pages("list_keys", "Keys")]
        self.assertEqual(len(listed), len(kms.list_keys()["Keys"]))
        self.assertIn(key, listed)

        self.use_rotation(key)
        self.use_grants(key)
        self.use_policies(key)
        self.use_last_usage(other)
        self.use_states(key)

    def use_rotation(self, key):
        kms = self.kms
        for days in (90, 100):
            kms.enable_key_rotation(KeyId=key, RotationPeriodInDays=days)
            self.assertEqual(kms.get_key_rotation_status(KeyId=key)["RotationPeriodInDays"], days)

        due = kms.get_key_rotation_status(KeyId=key)["NextRotationDate"]
        for _ in range(25):
            kms.rotate_key_on_demand(KeyId=key)
        self.assertEqual(kms.get_key_rotation_status(KeyId=key)["NextRotationDate"], due)
        kms.disable_key_rotation(KeyId=key)
        self.assertFalse(kms.get_key_rotation_status(KeyId=key)["KeyRotationEnabled"])

        pages = self.pages("list_key_rotations", "Rotations", KeyId=key, IncludeKeyMaterial="ALL_KEY_MATERIAL")
        self.assertEqual([entry["KeyMaterialState"] for entry in pages], ["NON_CURRENT"] * 25 + ["CURRENT"])
        made = kms.generate_data_key(KeyId=key, NumberOfBytes=1)
        self.assertEqual(made["KeyMaterialId"], pages[-1]["KeyMaterialId"])

        self.fails("LimitExceeded", kms.rotate_key_on_demand, KeyId=key)
        rotations = kms.list_key_rotations(KeyId=key)["Rotations"]
        self.assertEqual([rotation["RotationType"] for rotation in rotations], ["ON_DEMAND"] * 25)

    def use_grants(self, key):
        kms = self.kms
        grant = {
            "KeyId": key,
            "GranteePrincipal": role("a/b"),
            "RetiringPrincipal": role("a/c"),
            "Operations": ["Encrypt"],
        }

        ids = [kms.create_grant(**grant)["GrantId"] for _ in range(5)]
        kms.revoke_grant(KeyId=key, GrantId=ids.pop())
        kms.retire_grant(KeyId=key, GrantId=ids.pop())

        remaining = self.pages("list_grants", "Grants", KeyId=key)
        self.assertCountEqual([entry["GrantId"] for entry in remaining], ids)
        self.assertEqual(len(self.pages("list_retirable_grants", "Grants", RetiringPrincipal=role("a/c"))), 3)

    def use_policies(self, key):
        kms = self.kms
        kms.put_key_policy(KeyId=key, Policy=kms.get_key_policy(KeyId=key, PolicyName="default")["Policy"])
        self.assertEqual(kms.list_key_policies(KeyId=key)["PolicyNames"], ["default"])

    def use_last_usage(self, unused_key):
        kms = self.kms
        self.assertNotIn("KeyLastUsage", kms.get_key_last_usage(KeyId=unused_key))

        kms.encrypt(KeyId=unused_key, Plaintext=b"x")
        while "KeyLastUsage" not in kms.get_key_last_usage(KeyId=unused_key):
            time.sleep(0.2)

    def use_states(self, key):
        kms = self.kms
        for operation in (kms.disable_key, kms.enable_key, kms.schedule_key_deletion, kms.cancel_key_deletion):
            operation(KeyId=key)

        external = self.key(Origin="EXTERNAL")
        self.import_into(external, bytes(32))
        kms.delete_imported_key_material(KeyId=external)

    def describe_every_kind(self):
        kms = self.kms
        kms.schedule_key_deletion(KeyId=self.key())

        expiring = self.key(Origin="EXTERNAL")
        self.import_into(expiring, bytes(32), ValidTo=time.time() + 3600)
        (material,) = kms.list_key_rotations(KeyId=expiring, IncludeKeyMaterial="ALL_KEY_MATERIAL")["Rotations"]

        for kind in ("EncryptionContextSubset", "EncryptionContextEquals"):
            principals = {"GranteePrincipal": role("a/b"), "RetiringPrincipal": role("a/d")}
            limits = {"Operations": ["Encrypt"], "Constraints": {kind: {"a": "b"}}}
            kms.create_grant(KeyId=expiring, Name=kind, **principals, **limits)
        kms.list_grants(KeyId=expiring)
        kms.list_retirable_grants(RetiringPrincipal=role("a/d"))

        for listed in kms.list_keys()["Keys"]:
            spec = kms.describe_key(KeyId=listed["KeyId"])["KeyMetadata"]["KeySpec"]
            if not spec.startswith(("SYMMETRIC", "HMAC")):
                kms.get_public_key(KeyId=listed["KeyId"])

        self.fails("NotFound", kms.delete_imported_key_material, KeyId=expiring, KeyMaterialId="0" * 64)
        kms.delete_imported_key_material(KeyId=expiring, KeyMaterialId=material["KeyMaterialId"])

    def test_each_operation_succeeds_in_its_shape_or_points_to_our_equivalent(self):
        self.use_cryptography()
        self.use_management()
        self.describe_every_kind()

        # Every operation is in the manual, and has either succeeded above or is refused.
        manual = (Path(os.environ["PROTO"]).parent / "docs/aws.md").read_text()
        for method, name in self.kms.meta.method_to_api_mapping.items():
            self.assertIn(f"`{name}`", manual)
            if "CustomKeyStore" in name or name in ("ReplicateKey", "UpdatePrimaryRegion"):
                equivalent = "origin: HSM" if "Custom" in name else "adopt-only"
                self.fails("UnsupportedOperation", getattr(self.kms, method), equivalent)
            else:
                self.assertIn(name, self.succeeded)

        # Each field that the model has and that no answer had is accounted for.
        model = self.kms.meta.service_model
        excused = {"NextMarker"}.union(*NOT_GIVEN.values())
        for name, given in self.succeeded.items():
            of_model = fields_of(model.operation_model(name).output_shape)
            if name == "CreateKey":
                given |= self.succeeded["DescribeKey"]
            with self.subTest(operation=name):
                self.assertEqual(of_model - given - excused, set())

    def test_each_state_gives_awss_exception(self):
        kms = self.kms
        disabled = self.key()
        deleting = self.key()
        importing = self.key(Origin="EXTERNAL")
        kms.disable_key(KeyId=disabled)
        kms.schedule_key_deletion(KeyId=deleting)

        # A row has a letter for each of the three keys, in that order. A dot means success.
        names = {"D": "Disabled", "S": "KMSInvalidState", "U": "UnsupportedOperation"}
        for row, operation, fields in [
            ("DSS", kms.encrypt, {"Plaintext": b"x"}),
            ("DSS", kms.create_grant, {"GranteePrincipal": role("a/b"), "Operations": ["Decrypt"]}),
            (".SS", kms.disable_key, {}),
            ("DSU", kms.enable_key_rotation, {}),
            ("DSS", kms.rotate_key_on_demand, {}),
            ("..U", kms.get_key_rotation_status, {}),
            (".S.", kms.update_key_description, {"Description": "x"}),
            (".S.", kms.tag_resource, {"Tags": [{"TagKey": "a", "TagValue": "b"}]}),
            (
                "US.",
                kms.get_parameters_for_import,
                {"WrappingAlgorithm": "RSAES_OAEP_SHA_1", "WrappingKeySpec": "RSA_2048"},
            ),
            ("...", kms.put_key_policy, {"Policy": policy(statement(f"{ACCOUNT}:root", "kms:*"))}),
            ("...", kms.list_grants, {}),
            ("S.S", kms.cancel_key_deletion, {}),
        ]:
            for expected, key in zip(row, (disabled, deleting, importing), strict=True):
                with self.subTest(operation=operation.__name__, row=row, expected=expected):
                    if expected == ".":
                        operation(KeyId=key, **fields)
                    else:
                        self.fails(names[expected], operation, KeyId=key, **fields)

    def test_limits_and_dry_runs(self):
        kms = self.kms
        key = self.key()

        for code, operation, fields in [
            ("Validation", kms.encrypt, {"Plaintext": bytes(4097)}),
            ("Validation", kms.encrypt, {"Plaintext": b""}),
            ("Validation", kms.decrypt, {"CiphertextBlob": bytes(6145)}),
            ("Validation", kms.generate_data_key, {}),
            ("Validation", kms.generate_data_key, {"KeySpec": "AES_256", "NumberOfBytes": 32}),
            ("Validation", kms.schedule_key_deletion, {"PendingWindowInDays": 6}),
            ("Validation", kms.enable_key_rotation, {"RotationPeriodInDays": 89}),
            ("Validation", kms.list_grants, {"Limit": 1001}),
            ("Validation", kms.create_grant, {"GranteePrincipal": role("a/b"), "Operations": ["CreateGrant"]}),
            (
                "InvalidArn",
                kms.create_grant,
                {"GranteePrincipal": "arn:aws:iam::111122223333:role/a/b", "Operations": ["Sign"]},
            ),
            ("InvalidMarker", kms.list_grants, {"Marker": "x"}),
            ("Tag", kms.tag_resource, {"Tags": [{"TagKey": str(n), "TagValue": ""} for n in range(51)]}),
            ("UnsupportedOperation", kms.get_public_key, {}),
            ("DryRunOperation", kms.encrypt, {"Plaintext": b"x", "DryRun": True}),
            ("InvalidCiphertext", kms.decrypt, {"CiphertextBlob": b"x", "DryRun": True}),
            ("DryRunOperation", kms.decrypt, {"DryRun": True, "DryRunModifiers": ["IGNORE_CIPHERTEXT"]}),
        ]:
            self.fails(code, operation, KeyId=key, **fields)

        self.fails("InvalidAliasName", kms.create_alias, AliasName="alias/aws/s3", TargetKeyId=key)
        self.fails("InvalidArn", kms.disable_key, KeyId="alias/a")
        self.fails("NotFound", kms.describe_key, KeyId="alias/absent")
        self.fails("UnsupportedOperation", kms.create_key, MultiRegion=True)


class Clients(Case):
    """AWS's other clients, and Keyfold's own front ends beside them."""

    def test_the_aws_command(self):
        def aws(*arguments):
            command = [Path(sys.executable).with_name("aws"), "kms", *arguments, "--output", "text"]
            environment = os.environ | {"AWS_ENDPOINT_URL_KMS": self.endpoint}
            return subprocess.check_output(command, env=environment, text=True).strip()

        key = aws("create-key", "--query", "KeyMetadata.KeyId")
        blob = aws("encrypt", "--key-id", key, "--plaintext", "hello", "--query", "CiphertextBlob")
        file = self.folder / "blob"
        file.write_bytes(base64.b64decode(blob))

        plaintext = aws("decrypt", "--ciphertext-blob", f"fileb://{file}", "--query", "Plaintext")
        self.assertEqual(base64.b64decode(plaintext), b"hello")

    def test_the_encryption_sdk_with_its_kms_keyring(self):
        import aws_encryption_sdk
        from aws_cryptographic_material_providers.mpl import AwsCryptographicMaterialProviders, config, models

        providers = AwsCryptographicMaterialProviders(config.MaterialProvidersConfig())
        key = self.key()
        client = aws_encryption_sdk.EncryptionSDKClient()
        keyring = providers.create_aws_kms_keyring(models.CreateAwsKmsKeyringInput(kms_key_id=key, kms_client=self.kms))

        message, _ = client.encrypt(source=b"hello", keyring=keyring, encryption_context={"a": "b"})
        self.kms.rotate_key_on_demand(KeyId=key)
        self.assertEqual(client.decrypt(source=message, keyring=keyring)[0], b"hello")

    def test_a_ciphertext_from_any_front_end_decrypts_on_the_others(self):
        sys.path.append(os.environ["PROTO"])
        messages, services = grpc.protos_and_services("keyfold/v1/kms.proto")
        channel = grpc.insecure_channel("unix:" + os.environ["KEYFOLD_SOCKET"])
        stub = services.KmsStub(channel)

        key = self.key()
        context = {"b": "é", "a": ""}
        for blob in [
            self.kms.encrypt(KeyId=key, Plaintext=b"x", EncryptionContext=context)["CiphertextBlob"],
            agent.call("POST", f"/keys/{key}/encrypt", plaintext=b"x", context=context)["ciphertext"],
            stub.Encrypt(messages.EncryptRequest(key=key, plaintext=b"x", context=context)).ciphertext,
        ]:
            self.assertEqual(self.kms.decrypt(CiphertextBlob=blob, EncryptionContext=context)["Plaintext"], b"x")
            self.assertEqual(agent.call("POST", "/decrypt", ciphertext=blob, context=context)["plaintext"], b"x")
            self.assertEqual(stub.Decrypt(messages.DecryptRequest(ciphertext=blob, context=context)).plaintext, b"x")

    def test_credentials_are_not_logged_and_another_host_name_is_refused(self):
        secrets = {"aws_access_key_id": "AKIDUMMYID", "aws_secret_access_key": "x", "aws_session_token": "DUMMYTOKEN"}
        boto3.client("kms", endpoint_url=self.endpoint, **secrets).generate_random(NumberOfBytes=1)

        headers = {"Host": "rebound.example", "X-Amz-Target": "TrentService.ListKeys"}
        with self.assertRaises(urllib.error.HTTPError) as raised:
            urllib.request.urlopen(urllib.request.Request(self.endpoint, b"{}", headers))
        self.assertEqual(json.load(raised.exception)["__type"], "AccessDeniedException")

        self.stop()
        log = (self.folder / "log").read_text()
        self.assertIn('"operation":"GenerateRandom"', log)
        self.assertNotIn("DUMMY", log)


unittest.main(warnings="ignore")
