terraform {
  required_providers {
    aws = { source = "keyfold.test/hashicorp/aws" }
  }
}

provider "aws" {
  skip_credentials_validation = true
  skip_requesting_account_id  = true
  skip_metadata_api_check     = true
}

variable "tenant" {
  default = "a"
}

locals {
  iam = "arn:aws:iam::123456789012"
}

data "aws_iam_policy_document" "tenant" {
  statement {
    sid       = "Account"
    actions   = ["kms:*"]
    resources = ["*"]
    principals {
      type        = "AWS"
      identifiers = ["${local.iam}:root"]
    }
  }

  statement {
    sid       = "Administrators"
    actions   = ["kms:Describe*", "kms:List*"]
    resources = ["*"]
    principals {
      type        = "AWS"
      identifiers = ["${local.iam}:role/key-admins"]
    }
  }

  statement {
    sid       = "Application"
    actions   = ["kms:Encrypt", "kms:Decrypt", "kms:GenerateDataKey*"]
    resources = ["*"]
    principals {
      type        = "AWS"
      identifiers = ["${local.iam}:role/tenant-a-app"]
    }
    condition {
      test     = "StringEquals"
      variable = "kms:EncryptionContext:tenant"
      values   = [var.tenant]
    }
  }
}

resource "aws_kms_key" "tenant" {
  description             = "One tenant's data"
  policy                  = data.aws_iam_policy_document.tenant.json
  enable_key_rotation     = true
  rotation_period_in_days = 90
  deletion_window_in_days = 7
  tags                    = { tenant = "a" }
}

resource "aws_kms_alias" "tenant" {
  name          = "alias/tenant-a"
  target_key_id = aws_kms_key.tenant.key_id
}

resource "aws_kms_grant" "job" {
  name               = "job"
  key_id             = aws_kms_key.tenant.key_id
  grantee_principal  = "${local.iam}:role/tenant-a-job"
  retiring_principal = "${local.iam}:role/key-admins"
  operations         = ["Encrypt", "Decrypt"]
  constraints {
    encryption_context_equals = { tenant = "by-grant" }
  }
}

resource "aws_kms_key" "signer" {
  customer_master_key_spec = "ECC_NIST_P256"
  key_usage                = "SIGN_VERIFY"
}

resource "aws_kms_key" "plain" {}

resource "aws_kms_key_policy" "plain" {
  key_id = aws_kms_key.plain.id
  policy = jsonencode({
    Version = "2012-10-17"
    Statement = [{
      Effect    = "Allow"
      Principal = { AWS = "${local.iam}:role/tenant-a-app" }
      Action    = ["kms:Decrypt"]
      Resource  = "*"
    }]
  })
}
