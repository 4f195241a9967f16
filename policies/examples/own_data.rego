# Patients may always read their own data, whatever their Consents say.
#
# The caller is the patient when the token's fhirUser, or a stored link, names their record.
package consentgate.site

override contains "own-data" if input.patient.reference in input.caller.actors
